//! One server, connected on demand.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use redis::{Cmd, FromRedisValue, RedisWrite, ToRedisArgs, Value};

use super::Info;
use crate::error::{Cause, NodeError, unless_refused};
use crate::net::{CommandLog, Connection, Connector, Retry, Timeouts, Wire, command, error_text};
use crate::topology::{Address, Capabilities, Capability, NodeId, Slot, View};

/// One command's outcome within a pipeline that was itself delivered.
pub type Reply = Result<Value, NodeError>;

pub struct ClusterNode {
    address: Address,
    connector: Connector,
    /// Dropped after any I/O failure, so that a late reply is never taken for the next one.
    connection: Option<Connection>,
    database: u32,
    /// Whether our reads are not to count as uses of a key, for the server's LRU and LFU.
    pub is_no_touch: bool,
    /// INFO's server section. It goes with the connection, since the next may reach another process.
    identity: Option<Info>,
    /// Whether the connector has been told that the server answers.
    has_answered: bool,
    /// How many open connections have been lost or given up.
    interruptions: u64,
    log: CommandLog,
    /// Since the last [`Self::take_busy_time`]: how long we have waited for replies, and for how many pipelines.
    waited: (Duration, u32),
    last_io: Instant,
    /// Further connections to the same server; see `slot_states`.
    pub lanes: Vec<ClusterNode>,
}

impl ClusterNode {
    pub fn new(address: Address, connector: Connector) -> Self {
        Self {
            address,
            connector,
            connection: None,
            database: 0,
            is_no_touch: false,
            identity: None,
            has_answered: false,
            interruptions: 0,
            log: CommandLog::default(),
            waited: (Duration::ZERO, 0),
            last_io: Instant::now(),
            lanes: Vec::new(),
        }
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn timeouts(&self) -> Timeouts {
        self.connector.settings().timeouts
    }

    pub fn is_read_only(&self) -> bool {
        self.connector.settings().is_read_only
    }

    /// How many commands this run has sent to the server, on any connection.
    pub fn commands_sent(&self) -> u64 {
        self.connector.commands_sent(&self.address).load(Ordering::SeqCst)
    }

    /// How our connection to it travels.
    pub fn wire(&self) -> Wire {
        self.connector.wire()
    }

    /// The same server and database, on a connection of its own.
    pub fn new_connection(&self) -> Self {
        Self {
            database: self.database,
            is_no_touch: self.is_no_touch,
            ..self.connector.node(self.address.clone())
        }
    }

    /// For one that has not connected yet.
    pub fn in_database(self, database: u32) -> Self {
        Self { database, ..self }
    }

    pub fn disconnect(&mut self) {
        self.drop_connection();
        self.lanes.clear();
    }

    fn drop_connection(&mut self) {
        self.log.abandoned(&self.address, None);
        self.identity = None;
        self.interruptions += u64::from(self.connection.take().is_some());
    }

    /// Whether the server has closed the connection. If so, the next command opens another.
    pub fn notice_hang_up(&mut self) -> bool {
        let has_hung_up = self.connection.as_mut().is_some_and(Connection::has_hung_up);
        if has_hung_up {
            self.drop_connection();
        }
        has_hung_up
    }

    /// How many connections it has lost. While this stays the same, so do the server process and our session
    /// with it.
    pub fn interruptions(&self) -> u64 {
        self.interruptions
    }

    pub fn error(&self, cause: Cause) -> NodeError {
        let cause = match cause {
            Cause::MayExpectTls if self.connector.has_answered(&self.address) => {
                Cause::Dropped("Server closed the connection".to_owned())
            }
            cause => cause,
        };
        NodeError { address: self.address.clone(), cause }
    }

    fn connect(&self) -> Result<Connection, Cause> {
        let settings = self.connector.settings();
        let mut connection = self.connector.open(&self.address)?;
        let mut greet = |greeting: Cmd, refused: fn(String) -> Cause| {
            connection.send(&[greeting], settings.timeouts.connect)?;
            match connection.receive(settings.timeouts.connect)? {
                Value::ServerError(error) => Err(refused(without_arguments(error_text(&error)))),
                _ => Ok(()),
            }
        };
        if let Some(auth) = self.connector.login_for(&self.address).and_then(|it| it.auth(self.wire())) {
            greet(auth, Cause::Login)?;
        }
        if self.database != 0 {
            greet(command!("SELECT", self.database), Cause::Refused)?;
        }
        if self.is_no_touch {
            match greet(command!("CLIENT", "NO-TOUCH", "ON"), Cause::Refused) {
                // Reading matters more than leaving no trace.
                Err(Cause::Refused(_)) => {}
                outcome => outcome?,
            }
        }
        Ok(connection)
    }

    /// Whether the server turns away a client that has not logged in.
    pub fn asks_for_login(&self) -> Result<bool, NodeError> {
        if self.connector.settings().login.is_none() {
            return Ok(false);
        }
        let reply = self.connector.open(&self.address).and_then(|mut connection| {
            connection.send(&[command!("PING")], self.timeouts().connect)?;
            connection.receive(self.timeouts().connect)
        });
        let reply = self.to_reply(reply.map_err(|cause| self.error(cause))?);
        Ok(reply.is_err_and(|error| matches!(error.code(), Some("NOAUTH" | "NOPERM"))))
    }

    /// Holds back all but harmless commands while the run's lease is in doubt, and names the
    /// connection after the run, so that whoever takes over a lapsed lease can close it.
    fn respect_lease(&mut self, commands: Option<&[Cmd]>) -> Result<(), NodeError> {
        let Some(lease_state) = self.connector.lease_state().get().cloned() else { return Ok(()) };
        lease_state.admit(commands, self.timeouts().connect).map_err(|cause| {
            // Replies to earlier commands may be due, and the caller will not fetch them.
            self.drop_connection();
            self.error(cause)
        })?;
        self.connection.iter_mut().for_each(|connection| connection.take_name(lease_state.connection_name()));
        Ok(())
    }

    fn with_connection<T>(
        &mut self,
        step: impl FnOnce(&mut Connection) -> Result<T, Cause>,
    ) -> Result<T, NodeError> {
        let outcome =
            self.connection.as_mut().ok_or(Cause::Dropped("it is closed".to_owned())).and_then(step);
        outcome.map_err(|cause| {
            let error = self.error(cause);
            self.log.abandoned(&self.address, Some(&error));
            self.drop_connection();
            error
        })
    }

    /// Sends without waiting. Each command's reply must be received, or the node disconnected.
    pub fn send(&mut self, commands: &[Cmd]) -> Result<(), NodeError> {
        self.ensure_connection()?;
        self.send_in_session(commands)
    }

    /// Like [`Self::send`], but fails rather than reconnect, which would silently end a WATCH or a subscription.
    pub fn send_in_session(&mut self, commands: &[Cmd]) -> Result<(), NodeError> {
        self.respect_lease(Some(commands))?;
        self.log.sending(&self.address, commands);
        self.note_sending();
        let time = self.timeouts().reply;
        self.with_connection(|connection| connection.send(commands, time))
    }

    /// Like [`Self::send`], for `count` commands that are encoded already.
    pub fn send_packed(&mut self, bytes: &[u8], count: usize) -> Result<(), NodeError> {
        self.ensure_connection()?;
        self.respect_lease(None)?;
        self.log.skip(count);
        self.note_sending();
        let time = self.timeouts().reply;
        self.with_connection(|connection| connection.send_packed(bytes, count, time))
    }

    fn note_sending(&mut self) {
        (self.waited.1, self.last_io) = (self.waited.1.saturating_add(1), Instant::now());
    }

    fn ensure_connection(&mut self) -> Result<(), NodeError> {
        if self.connection.as_mut().is_none_or(Connection::was_closed_while_idle) {
            self.drop_connection();
            self.connection = Some(self.connect().map_err(|cause| self.error(cause))?);
        }
        Ok(())
    }

    /// The next reply as it is, an error reply included.
    pub fn receive_value(&mut self, time: Duration) -> Result<Value, NodeError> {
        let value = self.with_connection(|connection| connection.receive(time))?;
        if !std::mem::replace(&mut self.has_answered, true) {
            self.connector.note_answer(&self.address);
        }
        let now = Instant::now();
        self.waited.0 += now - std::mem::replace(&mut self.last_io, now);
        self.log.answered(&self.address, || refusal_in(&self.address, &value));
        Ok(value)
    }

    /// About how long the server has worked for this connection since the last call: our waits for its replies,
    /// less a round trip for each pipeline.
    pub fn take_busy_time(&mut self, round_trip: Duration) -> Duration {
        let (waited, pipelines) = std::mem::take(&mut self.waited);
        waited.saturating_sub(round_trip.saturating_mul(pipelines))
    }

    /// Connections to one server that have each sent a pipeline, to receive from one after the other. Their waits
    /// overlap, so each but the first counts only the wait that it adds, and no round trip.
    pub fn receiving_in_turn(connections: &mut [Self]) -> impl Iterator<Item = &mut Self> {
        connections.iter_mut().enumerate().map(|(turn, connection)| {
            if turn > 0 {
                connection.waited.1 = connection.waited.1.saturating_sub(1);
                connection.last_io = Instant::now();
            }
            connection
        })
    }

    /// When we last sent or received.
    pub fn last_io(&self) -> Instant {
        self.last_io
    }

    pub fn round_trip(&mut self) -> Result<Duration, NodeError> {
        quickest_of_three(|| self.pipeline(&[command!("PING")]).map(drop))
    }

    pub fn receive_bytes(&mut self, most: usize, gives_up: &dyn Fn() -> bool) -> Result<Vec<u8>, NodeError> {
        let time = self.timeouts().reply;
        self.with_connection(|connection| connection.receive_bytes(most, time, gives_up))
    }

    pub fn receive_within(&mut self, time: Duration) -> Result<Reply, NodeError> {
        self.receive_value(time).map(|value| self.to_reply(value))
    }

    pub fn receive(&mut self) -> Result<Reply, NodeError> {
        self.receive_within(self.timeouts().reply)
    }

    pub fn to_reply(&self, value: Value) -> Reply {
        refusal_in(&self.address, &value).map_or(Ok(value), Err)
    }

    /// Runs commands that look like changes and only test the server, so that the log leaves them out.
    pub fn probe<T>(&mut self, test: impl FnOnce(&mut Self) -> T) -> T {
        self.log.is_probing = true;
        let outcome = test(self);
        self.log.is_probing = false;
        outcome
    }

    pub fn convert<T: FromRedisValue>(&self, reply: Reply) -> Result<T, NodeError> {
        T::from_redis_value(reply?)
            .map_err(|_| self.error(Cause::Malformed("it is of an unexpected type".to_owned())))
    }

    pub fn pipeline(&mut self, commands: &[Cmd]) -> Result<Vec<Reply>, NodeError> {
        self.ensure_connection()?;
        self.pipeline_in_session(commands)
    }

    /// Like [`Self::pipeline`], sent with [`Self::send_in_session`].
    pub fn pipeline_in_session(&mut self, commands: &[Cmd]) -> Result<Vec<Reply>, NodeError> {
        self.send_in_session(commands)?;
        commands.iter().map(|_| self.receive()).collect()
    }

    /// A pipeline in which every command must succeed.
    pub fn query_all<T: FromRedisValue>(&mut self, commands: &[Cmd]) -> Result<Vec<T>, NodeError> {
        self.pipeline(commands)?.into_iter().map(|reply| self.convert(reply)).collect()
    }

    pub fn query_within<T: FromRedisValue>(&mut self, command: Cmd, time: Duration) -> Result<T, NodeError> {
        self.send(&[command])?;
        let reply = self.receive_within(time)?;
        self.convert(reply)
    }

    pub fn query<T: FromRedisValue>(&mut self, command: Cmd) -> Result<T, NodeError> {
        self.query_within(command, self.timeouts().reply)
    }

    pub fn run(&mut self, command: Cmd) -> Result<(), NodeError> {
        self.query::<Value>(command).map(drop)
    }

    /// Like [`Self::query`], but gives `None` if the server refuses. An operator may have renamed or denied
    /// the command.
    pub fn optional<T: FromRedisValue>(&mut self, command: Cmd) -> Result<Option<T>, NodeError> {
        unless_refused(self.query(command))
    }

    /// Repeats a step that is safe to repeat, through failures that pass.
    pub fn retry<T>(
        &mut self,
        mut step: impl FnMut(&mut Self) -> Result<T, NodeError>,
    ) -> Result<T, NodeError> {
        let mut retry = Retry::up_to(self.timeouts().wait);
        loop {
            match step(self) {
                Err(error) if error.is_transient() && retry.after(&error) => {}
                outcome => return outcome,
            }
        }
    }

    pub fn select(&mut self, database: u32) -> Result<(), NodeError> {
        if database != self.database {
            self.run(command!("SELECT", database))?;
            self.database = database;
        }
        Ok(())
    }

    pub fn database(&self) -> u32 {
        self.database
    }

    pub fn setting<T: std::str::FromStr>(&mut self, name: &str) -> Result<Option<T>, NodeError> {
        let pair: Option<Vec<String>> = self.optional(command!("CONFIG", "GET", name))?;
        Ok(pair.and_then(|pair| pair.get(1)?.parse().ok()))
    }

    pub fn info(&mut self, section: &str) -> Result<Info, NodeError> {
        self.query(command!("INFO", section))
    }

    /// INFO's server section, read once for each connection.
    pub fn identity(&mut self) -> Result<&Info, NodeError> {
        if self.connection.as_mut().is_some_and(Connection::was_closed_while_idle) {
            self.drop_connection();
        }
        let identity = self.identity.take().map_or_else(|| self.info("server"), Ok)?;
        Ok(self.identity.insert(identity))
    }

    pub fn capabilities(&mut self) -> Result<Capabilities, NodeError> {
        self.identity().map(Info::capabilities)
    }

    pub fn has(&mut self, capability: Capability) -> Result<bool, NodeError> {
        Ok(self.capabilities()?.has(capability))
    }

    pub fn ask_for_view(&mut self) -> Result<(), NodeError> {
        self.send(&[command!("CLUSTER", "NODES")])
    }

    pub fn receive_view(&mut self) -> Result<View, NodeError> {
        let reply = self.receive_within(self.timeouts().connect)?;
        if reply
            .as_ref()
            .is_err_and(|error| error.refusal().is_some_and(|text| text.contains("cluster support disabled")))
        {
            return Err(self.error(Cause::NotCluster));
        }
        let text: Vec<u8> = self.convert(reply)?;
        View::parse(&String::from_utf8_lossy(&text))
            .inspect(|view| self.connector.learn_peers(&self.address, view))
            .map_err(|why| self.error(Cause::Malformed(format!("in CLUSTER NODES, {why}"))))
    }

    pub fn view(&mut self) -> Result<View, NodeError> {
        self.ask_for_view()?;
        self.receive_view()
    }
}

pub fn quickest_of_three<E>(mut step: impl FnMut() -> Result<(), E>) -> Result<Duration, E> {
    (0..3).try_fold(Duration::MAX, |quickest, _| {
        let started = Instant::now();
        step().map(|()| quickest.min(started.elapsed()))
    })
}

fn refusal_in(address: &Address, value: &Value) -> Option<NodeError> {
    let Value::ServerError(error) = value else { return None };
    Some(NodeError { address: address.clone(), cause: Cause::Refused(without_arguments(error_text(error))) })
}

/// An error reply without the arguments that it quotes. A server quotes the arguments of a command that it
/// does not know, passwords among them.
fn without_arguments(mut text: String) -> String {
    text.truncate(text.find(", with args beginning with").unwrap_or(text.len()));
    text
}

impl ToRedisArgs for Slot {
    fn write_redis_args<W: ?Sized + RedisWrite>(&self, out: &mut W) {
        self.index().write_redis_args(out);
    }
}

impl ToRedisArgs for NodeId {
    fn write_redis_args<W: ?Sized + RedisWrite>(&self, out: &mut W) {
        out.write_arg(self.as_str().as_bytes());
    }
}

impl Connector {
    /// The server at an address. It is dialled at its first command.
    pub fn node(&self, address: Address) -> ClusterNode {
        ClusterNode::new(address, self.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::TcpListener;

    use testbed::Setup;

    use super::*;

    #[test]
    fn a_server_that_has_answered_is_not_taken_for_one_that_expects_tls() {
        let (listener, connector) = (TcpListener::bind("127.0.0.1:0").unwrap(), Connector::for_tests());
        let address: Address = listener.local_addr().unwrap().to_string().parse().unwrap();
        let server = std::thread::spawn(move || {
            for (reply, connection) in ["", "+PONG\r\n", ""].into_iter().zip(listener.incoming()) {
                let mut connection = connection.unwrap();
                connection.read_exact(&mut command!("PING").get_packed_command()).unwrap();
                connection.write_all(reply.as_bytes()).unwrap();
            }
        });
        let causes =
            [(); 3].map(|()| connector.node(address.clone()).run(command!("PING")).map_err(|it| it.cause));
        assert!(matches!(causes, [Err(Cause::MayExpectTls), Ok(()), Err(Cause::Dropped(_))]), "{causes:?}");
        server.join().unwrap();
    }

    #[test]
    fn waits_that_overlap_count_once() {
        let (server, connector) = (Setup::default().standalone().start(), Connector::for_tests());
        let mut connections = [(); 8].map(|()| connector.node(server.address().parse().unwrap()));
        let started = Instant::now();
        for connection in &mut connections {
            // There is no replica to wait for, so each takes its whole timeout.
            connection.send(&[command!("WAIT", 1, 200)]).unwrap();
        }
        for connection in ClusterNode::receiving_in_turn(&mut connections) {
            connection.receive().unwrap().unwrap();
        }
        let busy: Duration = connections.iter_mut().map(|it| it.take_busy_time(Duration::ZERO)).sum();
        assert!((Duration::from_millis(190)..=started.elapsed()).contains(&busy), "{busy:?}");
    }
}
