//! Connections to servers: TCP, TLS, RESP, deadlines and retries.

mod command;
mod command_log;
mod connection;
mod connector;
pub mod lease_state;
mod login;
mod memory_cap;
mod parallel;
mod resp;
mod retry;
mod secret;
mod settings;
mod throttle;
mod tls;
mod transport;
mod wait;
mod workers;

pub(crate) use command::command;
pub use command_log::CommandLog;
pub use connection::Connection;
pub use connector::Connector;
pub use login::{Audience, Login, Wire};
pub use memory_cap::within_memory_cap;
pub use parallel::{in_parallel, lock, with_messages};
pub use resp::error_text;
pub use retry::Retry;
pub use secret::{Secret, hide_password_in_word, hide_passwords_in_command, scrub, scrub_json};
pub use settings::{Family, NameCheck, Settings, Timeouts, TlsOptions};
pub use throttle::Throttle;
pub use wait::Wait;
pub use workers::Workers;
