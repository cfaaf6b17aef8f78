//! A connection to one server, whose reads outlast a signal.
//!
//! One test's child can end while its thread is starting another. The SIGCHLD then wakes some other thread,
//! and a read that has a timeout fails with EINTR. The `redis` crate's own connection gives up on that.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::time::Duration;

use redis::{ConnectionLike, Parser, RedisResult, Value};

pub struct Connection {
    stream: TcpStream,
    parser: Parser,
}

impl Connection {
    pub fn open(host: &str, port: u16, password: Option<&str>, timeout: Duration) -> RedisResult<Self> {
        let stream = TcpStream::connect_timeout(&(host.parse::<IpAddr>().unwrap(), port).into(), timeout)?;
        stream.set_nodelay(true)?;
        let mut connection = Self { stream, parser: Parser::new() };
        connection.set_timeout(timeout);
        if let Some(password) = password {
            redis::cmd("AUTH").arg(password).exec(&mut connection)?;
        }
        Ok(connection)
    }

    pub fn set_timeout(&self, timeout: Duration) {
        self.stream.set_read_timeout(Some(timeout)).unwrap();
    }

    pub fn send(&mut self, commands: &[u8]) -> RedisResult<()> {
        Ok(self.stream.write_all(commands)?)
    }

    pub fn receive(&mut self) -> RedisResult<Value> {
        self.parser.parse_value(Uninterrupted(&self.stream))
    }
}

impl ConnectionLike for Connection {
    fn req_packed_command(&mut self, command: &[u8]) -> RedisResult<Value> {
        self.send(command)?;
        self.receive()
    }

    fn req_packed_commands(&mut self, commands: &[u8], skip: usize, count: usize) -> RedisResult<Vec<Value>> {
        self.send(commands)?;
        let mut replies = (0..skip + count).map(|_| self.receive()).collect::<RedisResult<Vec<_>>>()?;
        Ok(replies.split_off(skip))
    }

    fn get_db(&self) -> i64 {
        0
    }

    fn check_connection(&mut self) -> bool {
        redis::cmd("PING").exec(self).is_ok()
    }

    fn is_open(&self) -> bool {
        self.stream.peer_addr().is_ok()
    }
}

struct Uninterrupted<'a>(&'a TcpStream);

impl Read for Uninterrupted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::thread;

    use crate::Setup;

    #[test]
    fn a_read_outlasts_the_children_of_other_threads() {
        let server = Setup::default().standalone().start();
        let popped = thread::scope(|scope| {
            let waiter = scope.spawn(|| server.get::<Vec<String>>("blpop list 0"));
            for _ in 0..100 {
                let children = [(); 4].map(|()| Command::new("true").spawn().unwrap());
                children.into_iter().for_each(|mut child| drop(child.wait()));
            }
            server.run("rpush list done");
            waiter.join().unwrap()
        });
        assert_eq!(popped, ["list", "done"]);
    }
}
