"""What is derived from a fit. Each public function here is a method of `Fit`."""
