"""Reading files. `pipeline` holds the steps in order, and `yields` makes a `Panel` of them."""
