//! Connections to servers: TCP, TLS, RESP, deadlines and retries.

mod command;
mod command_log;
mod connection;
mod connector;
pub mod lease_state;
mod parallel;
mod resp;
mod retry;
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
pub use parallel::{in_parallel, lock};
pub use resp::error_text;
pub use retry::Retry;
pub use settings::{Family, Login, Secret, Settings, Timeouts, TlsOptions};
pub use throttle::Throttle;
pub use wait::Wait;
pub use workers::Workers;
