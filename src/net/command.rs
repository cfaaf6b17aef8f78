/// Builds a command from words of any type that `redis` can send.
macro_rules! command {
    ($name:expr $(, $word:expr)* $(,)?) => {{
        let mut command = redis::Cmd::new();
        command.arg($name)$(.arg($word))*;
        command
    }};
}
pub(crate) use command;
