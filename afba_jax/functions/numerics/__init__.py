"""The numerical routines behind the proxes."""
