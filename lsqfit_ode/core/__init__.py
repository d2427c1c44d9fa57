"""The numerical core: plain arrays with a leading axis for events; no gvar, no lsqfit."""
