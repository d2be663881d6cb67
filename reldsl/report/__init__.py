"""What people read: tables, plots, notebook views and the HTML report."""
