//! End-to-end tests: the built program against real servers on loopback.

mod access;
mod atomic;
mod backup;
mod callers;
mod chaos;
mod create;
mod fix;
mod guards;
mod import;
mod invocation;
mod membership;
mod moves;
mod parity;
mod stops;
mod support;
mod terminal;
mod wording;
