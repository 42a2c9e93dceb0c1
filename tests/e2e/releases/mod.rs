//! What earlier releases stored and offered must go on working. `tests/releases/freeze.py` has frozen each of them.

mod interface;
mod release;
mod under_run;
mod under_up;
