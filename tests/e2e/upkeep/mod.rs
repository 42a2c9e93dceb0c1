//! A lake that looks after itself.

mod crash;
mod deletion;
mod under_run;
