//! On a pseudo-terminal, as people and expect scripts use it.

use rexpect::process::WaitStatus;
use rexpect::session::{PtySession, spawn_command};
use rustix::termios::LocalModes;
use testbed::{Cluster, PATIENCE, Program, Setup, eventually};

use crate::support::{BINARY, cli, quick, reshard, trib};

fn on_terminal(program: Program) -> PtySession {
    spawn_command(program.env("TERM", "xterm").command, Some(PATIENCE.as_millis() as u64)).unwrap()
}

fn answer(session: &mut PtySession, prompt: &str, answer: &str) {
    session.exp_string(prompt).unwrap();
    session.send(&format!("{answer}\r")).unwrap();
    session.flush().unwrap();
}

/// The rest of the output.
#[track_caller]
fn finish(mut session: PtySession, code: i32) -> String {
    let rest = session.exp_eof().unwrap();
    assert!(
        matches!(session.process().wait().unwrap(), WaitStatus::Exited(_, status) if status == code),
        "{rest}"
    );
    rest
}

#[test]
fn expect_scripts_create_and_reshard() {
    for (spelling, source_prompt) in
        [(trib as fn(&str) -> Program, "Source node #1:"), (cli, "Source node #1: ")]
    {
        let cluster = Cluster::of(quick().start_many(3));
        let mut create = on_terminal(spelling(&format!("create {}", cluster.addresses())));
        answer(&mut create, "Can I set the above configuration? (type 'yes' to accept): ", "yes");
        assert!(finish(create, 0).contains("[OK] All 16384 slots covered."));

        let mut reshard = on_terminal(spelling(&format!("reshard {}", cluster.entry())));
        answer(&mut reshard, "How many slots do you want to move (from 1 to 16384)? ", "10");
        answer(&mut reshard, "What is the receiving node ID? ", &cluster[0].id());
        answer(&mut reshard, source_prompt, "all");
        answer(&mut reshard, "Do you want to proceed with the proposed reshard plan (yes/no)? ", "yes");
        finish(reshard, 0);
        assert_eq!(cluster.slot_counts()[0], 5471);
    }
}

#[test]
fn control_d_means_no() {
    let cluster = Cluster::of(quick().start_many(3));
    let mut create = on_terminal(trib(&format!("create {}", cluster.addresses())));
    create.exp_string("to accept): ").unwrap();
    create.send_control('d').unwrap();
    finish(create, 1);
    assert_eq!(cluster.slot_counts(), [0; 3]);
}

#[test]
fn a_move_shows_slots_keys_rate_and_time_left() {
    let cluster = Cluster::standard();
    cluster.fill(20_000, 10);
    let mut session = on_terminal(reshard(&cluster, 0, 1, 1000, "--max-keys-per-second 1000"));
    session.exp_regex(r"\d+/1000 slots, [\d,]+ keys, [\d,]+/s, \d+s left").unwrap();
    finish(session, 0);
}

#[test]
fn the_bar_says_when_a_move_is_yielding() {
    let cluster = Cluster::standard();
    cluster.fill(50_000, 10);
    let mut session = on_terminal(reshard(&cluster, 0, 1, 1000, "--max-load 50 --max-keys-per-second 1500"));
    session.exp_regex(r"/s, yielding, \d+s left").unwrap();
    finish(session, 0);
}

#[test]
fn colour_follows_no_color_and_server_text_is_defused() {
    let cluster = Cluster::start(&Setup::default().password("secret"), &testbed::THIRDS);
    cluster[0].run("eval \"redis.call('set', KEYS[1], '\\\\27[2J')\" 1 b");
    let mut asked = on_terminal(trib(&format!("check {} --askpass", cluster.entry())));
    answer(&mut asked, "Please input password: ", "secret");
    let coloured = finish(asked, 0);
    assert!(coloured.contains("\x1b[32;1m[OK]") && !coloured.contains("secret"));

    let plain = finish(
        on_terminal(trib(&format!("call {} get b -a secret", cluster.entry())).env("NO_COLOR", "1")),
        0,
    );
    assert!(plain.contains("\\x1b[2J") && !plain.contains('\x1b'), "{plain:?}");
    trib(&format!("check {} -a secret", cluster.entry())).env("TERM", "xterm").run().succeeds().omits("\x1b");
}

#[test]
fn control_c_at_the_password_prompt_turns_echo_on_again() {
    let script = format!(
        "-c \"stty echo; trap : INT; {BINARY} check 127.0.0.1:1 --askpass; echo status $?; stty -a\""
    );
    let mut session = on_terminal(Program::new("sh", &script));
    session.exp_string("Please input password: ").unwrap();
    let terminal = session.process().get_file_handle().unwrap();
    let echoes = || rustix::termios::tcgetattr(&terminal).unwrap().local_modes.contains(LocalModes::ECHO);
    eventually("echo is off", || !echoes());
    session.send_control('c').unwrap();
    let rest = finish(session, 0);
    assert!(rest.contains("status 130") && rest.contains(" echo "), "{rest}");
}

#[test]
fn our_own_question_is_asked_again_after_an_unclear_answer_and_comes_after_any_refusal() {
    let cluster = Cluster::standard();
    cluster[0].put(0, "key", 3, "v");
    let command = format!("reshard {} --slot-range 0-9 --to bbbb", cluster.entry());
    let prompt = "Go ahead with this plan? (type 'yes' to accept): ";
    let mut declined = on_terminal(trib(&command).env("NO_COLOR", "1"));
    answer(&mut declined, prompt, "not yet");
    declined.exp_string("Type yes or no.").unwrap();
    declined.exp_string(prompt).unwrap();
    declined.send_control('d').unwrap();
    finish(declined, 1);
    assert_eq!(cluster.slot_counts()[0], 5461);

    cluster[1].run("config set maxmemory 1");
    let refused = finish(on_terminal(trib(&command)), 1);
    assert!(refused.contains("below its maxmemory") && !refused.contains("Go ahead with"), "{refused}");
    cluster[1].run("config set maxmemory 0");

    let mut accepted = on_terminal(trib(&command).env("NO_COLOR", "1"));
    answer(&mut accepted, prompt, "yes");
    finish(accepted, 0);
    assert_eq!(cluster.slot_counts()[0], 5451);
}

#[test]
fn a_restart_command_that_wants_the_terminal_is_ended_and_not_awaited() {
    let cluster = Cluster::replicated(&Setup::default());
    let mut run =
        on_terminal(trib(&format!("rolling-restart {} --exec 'read word </dev/tty' --yes", cluster.entry())));
    run.exp_string("asked for input on the terminal").unwrap();
    assert!(finish(run, 1).contains("has not restarted"));
}
