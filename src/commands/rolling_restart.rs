//! `rolling-restart`.

use std::collections::HashMap;
use std::ffi::OsString;
use std::time::Duration;

use clap::Args;
use jiff::Timestamp;

use super::args::{Entry, examples};
use super::{Context, Flow};
use crate::cli::values;
use crate::cluster::ClusterManager;
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::plan::diagnosis::Examination;
use crate::plan::roles::balance;
use crate::plan::roles::failover::Promotion;
use crate::plan::roles::restart::{Planner, Procedure};
use crate::plan::{Plan, Purpose, Step, advice};
use crate::topology::{Absent, Certainty, LeastVersion, Member, NodeId};
use crate::ui::reports::{Restarting, Unread};

#[derive(Args)]
#[command(after_help = examples(&[
    "rolling-restart a:6379 --exec 'ssh \"$TRIB_HOST\" sudo -n systemctl restart \"redis@$TRIB_PORT\"'",
    "rolling-restart a:6379 --exec ./upgrade-node.sh --until-version 8.2",
]))]
pub struct RollingRestartArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// A shell command that restarts one node. It gets TRIB_HOST, TRIB_PORT, TRIB_NODE_ID and TRIB_HOSTNAME in
    /// its environment, so put it in single quotes
    #[arg(long, value_name = "CMD")]
    pub exec: OsString,
    /// End a command that has run for this long
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = values::positive_seconds)]
    pub exec_timeout: Duration,
    /// Skip nodes that run this version or a later one, and stop if a restarted node does not
    #[arg(long, value_name = "VERSION")]
    pub until_version: Option<LeastVersion>,
    /// Restart only nodes that started before this time: 2030-01-31T09:00:00Z, or seconds since 1970
    #[arg(long, value_name = "TIME", value_parser = values::past_time)]
    pub started_before: Option<Timestamp>,
    /// What the restart is meant to change: settings, user:NAME or module:NAME. Any other change stops the run
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    pub changed: Vec<String>,
}

pub fn run(context: &mut Context, args: &RollingRestartArgs) -> Flow {
    if args.exec.as_encoded_bytes().trim_ascii().is_empty() {
        return Err(Problem::new(Code::Usage, "The command is empty.", "Is a shell variable unset?").into());
    }
    let cluster = &mut context.load_to_change(&args.entry, "rolling-restart")?;
    require_every_node(context, cluster)?;
    cluster.await_gossip()?;
    context.require_health(cluster)?;
    context.accept_changes(&args.changed);
    let case = Examination { meant_changes: args.changed.clone(), ..cluster.examine(&[])? };
    let processes = HashMap::from_iter(cluster.try_on(|_| true, |node, _| node.process())?);
    let procedure = Procedure {
        command: args.exec.clone(),
        time_limit: args.exec_timeout,
        version: args.until_version.clone(),
    };
    let started_before = args.started_before.map(Timestamp::as_second);
    let planner = Planner {
        case: &case,
        processes: &processes,
        procedure: &procedure,
        started_before,
        allowed: context.allowed,
    };
    let (plan, members) = (planner.plan()?, &case.snapshot.members);
    let skipped = Vec::from_iter(members.iter().map(Member::id).filter(|&id| planner.is_done(id)));
    let since = args.started_before.unwrap_or_else(values::this_second);
    context.ui.show(&Restarting::new(&case.snapshot, &skipped, since));
    if plan.is_empty() {
        context.ui.ok("Nothing to do: every node is done.");
        return Ok(());
    }
    context.propose(cluster, &plan)?;
    context.end_of_plan()?;

    let resume = match (args.started_before, &args.until_version) {
        (None, None) => format!("run the same command with --started-before {since}"),
        _ => "run the same command again".to_owned(),
    };
    context.ui.advise("If it stops,", &Remedy::options(resume.clone()));
    if let Err(mut problem) = context.carry_on(cluster, &plan).and_then(|()| require_roles(cluster, &plan)) {
        context.suggest_live_entry(cluster);
        if problem.code == Code::Interrupted {
            problem.remedy = Remedy::default();
        }
        for Promotion { replica, master, .. } in displaced(cluster, &plan) {
            let [former, successor] = [replica, master].map(|id| cluster.snapshot().label(id));
            context.ui.note(format!("{successor} is standing in for the master {former}."));
        }
        return Err(problem.then(Remedy::options(format!("For the rest, {resume}"))).into());
    }
    context.suggest_live_entry(cluster);
    if plan.0.iter().any(|step| matches!(step, Step::Restart { is_alone: true, .. })) {
        context.ui.warning("Masters without a replica have kept only the writes that were in their files.");
    }
    let places = cluster.places(&[])?;
    if !balance::of(cluster.snapshot(), &places, |_| true).is_empty() {
        context
            .ui
            .advise("The masters are uneven.", &Remedy::run("Spread them with", "failover", &["--balance"]));
    }
    context.ui.ok(format!("{} node(s) were restarted, and all nodes agree.", members.len() - skipped.len()));
    Ok(())
}

fn require_every_node(context: &mut Context, cluster: &mut ClusterManager) -> Result<()> {
    cluster.read_unlisted(|_| true)?;
    context.await_loading(cluster, |snapshot| snapshot.absent.iter().map(Absent::id).collect())?;
    context.await_evidence(cluster, Certainty::Verdict)?;
    context.ui.show(&Unread::of(cluster).without_advice());
    let snapshot = cluster.snapshot();
    if let Some(&master) = snapshot.absent_holders().first() {
        return Err(advice::node_unread(snapshot, master, "Nothing is restarted while a master is missing."));
    }
    for absent in &snapshot.absent {
        let what = format!("{} It would not be restarted.", snapshot.describe_unread(absent.id()));
        let remedy = match snapshot.state_of(absent).is_alive() {
            true => advice::for_absent(snapshot, absent.id()),
            false => Remedy::run("Start it, or remove it with", "del-node", &[absent.id().as_str()]),
        };
        context.allowed.require(Guard::UnreadNode, &what, remedy)?;
        context.ui.warning(what);
    }
    Ok(())
}

/// The hand-backs that have yet to be made, of masters that have handed over.
fn displaced(cluster: &ClusterManager, plan: &Plan) -> Vec<Promotion> {
    let is_master = |id: NodeId| cluster.member(id).is_ok_and(Member::is_master);
    let hand_back = |step: &Step| match *step {
        Step::Promote { promotion, purpose: Purpose::HandBack } => Some(promotion),
        _ => None,
    };
    plan.0
        .iter()
        .filter_map(hand_back)
        .filter(|step| is_master(step.master) && !is_master(step.replica))
        .collect()
}

fn require_roles(cluster: &mut ClusterManager, plan: &Plan) -> Result<()> {
    let members = Vec::from_iter(plan.0.iter().filter_map(Step::restarted_node));
    cluster.await_service()?;
    members.into_iter().try_for_each(|id| cluster.member(id).map(drop))?;
    displaced(cluster, plan).first().map_or(Ok(()), |step| {
        let what = format!("Master {} has lost its role again.", cluster.snapshot().label(step.replica));
        Err(Problem::new(Code::ClusterChanged, what, Remedy::doctor("Another failover came in between. Run")))
    })
}
