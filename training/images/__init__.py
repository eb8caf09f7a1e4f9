"""Networks for images: their data, module and job, and using a stored one."""
