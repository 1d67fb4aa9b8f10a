"""Import paths that users' configs hold. The code is in `drss_dl.integrations`."""
