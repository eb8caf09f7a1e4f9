"""Networks for sparse signals: their data, module and job, and using a stored one."""
