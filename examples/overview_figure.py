"""Draw docs/overview.png from the fit that `make demo` saved."""

import matplotlib.pyplot as plt

import jaxterm as jt

fit = jt.load("demo-output")
figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 3.3), sharey=True, layout="constrained")
jt.plot.term_premium(fit, "10Y", ax=left)
jt.plot.fan(fit, "10Y", "5Y", ax=right)
left.set_title("The US 10-year yield in two parts, with 95% bands", loc="left", size=10, pad=20)
right.set_title("Its forecast from February 1991", loc="left", size=10, pad=20)
right.set_ylabel("")
figure.savefig("docs/overview.png", dpi=110, metadata={"Software": None})
