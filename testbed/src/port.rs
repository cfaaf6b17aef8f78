use std::fs::File;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::net::{self, AddressFamily, SocketType, sockopt};

/// Client ports and their bus ports both stay below the range that the system hands to clients.
const FIRST: u32 = 12000;
const COUNT: u32 = 8000;
const BUS_OFFSET: u16 = 10000;

static NEXT: AtomicU32 = AtomicU32::new(0);

/// A free port and its bus port, reserved against other test processes by a file lock.
pub struct Port {
    pub number: u16,
    _lock: File,
}

impl Port {
    pub fn reserve() -> Self {
        let locks =
            std::env::temp_dir().join(format!("redis-trib-ports-{}", rustix::process::getuid().as_raw()));
        std::fs::create_dir_all(&locks).unwrap();
        let attempt = |_| {
            // Counting upward keeps a port from being reused while an old cluster still gossips to it.
            let number = (FIRST
                + (std::process::id() % 40 * 200 + NEXT.fetch_add(1, Ordering::Relaxed)) % COUNT)
                as u16;
            let lock = File::create(locks.join(number.to_string())).unwrap();
            (lock.try_lock().is_ok() && is_free(number) && is_free(number + BUS_OFFSET))
                .then_some(Self { number, _lock: lock })
        };
        (0..COUNT).find_map(attempt).expect("no free port")
    }

    /// So that output which is sorted by address is in the order of the servers, also where the count wraps.
    pub fn ascending(count: usize) -> Vec<Self> {
        let mut ports: Vec<Self> = (0..count).map(|_| Self::reserve()).collect();
        ports.sort_by_key(|port| port.number);
        ports
    }

    pub fn bus(&self) -> u16 {
        self.number + BUS_OFFSET
    }
}

/// The probe must not listen: a child that another thread forks meanwhile would keep a copy of it for
/// a moment, and so keep the port from its owner.
fn is_free(port: u16) -> bool {
    let probe = net::socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    sockopt::set_socket_reuseaddr(&probe, true).unwrap();
    net::bind(&probe, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, port)).is_ok()
}
