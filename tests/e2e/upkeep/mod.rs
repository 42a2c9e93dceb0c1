//! A lake that looks after itself.

mod deletion;
mod under_run;
