"""The arrays and tables of other libraries. A module here is imported only for an object of its library."""
