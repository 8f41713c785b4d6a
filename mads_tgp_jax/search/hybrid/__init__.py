"""The searches of the default method, and the portfolio that shares the budget among them."""
