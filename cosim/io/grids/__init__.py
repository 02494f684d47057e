"""Grid files as plain data: PSS/E and MATPOWER cases, and their power flow."""
