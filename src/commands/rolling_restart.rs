//! `rolling-restart`.

use std::ffi::OsString;
use std::time::Duration;

use clap::Args;
use jiff::Timestamp;

use super::args::{Entry, examples};
use super::{Context, Flow, Manner};
use crate::cli::values;
use crate::cluster::{Agreement, ClusterManager};
use crate::commands::context::{Job, Round};
use crate::error::{Code, Problem, Remedy, Result};
use crate::plan::roles::balance;
use crate::plan::roles::failover::Promotion;
use crate::plan::roles::restart::{Planner, Procedure};
use crate::plan::{Plan, Purpose, Refusal, Step};
use crate::rules;
use crate::topology::{Absent, Certainty, LeastVersion, Look, Member, NodeId};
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
    cluster.read_unlisted(|_| true)?;
    context.outlast_loading(cluster, |snapshot| snapshot.absent.iter().map(Absent::id).collect())?;
    context.gather_evidence(cluster, Certainty::Verdict)?;
    context.ui.show(&Unread::of(cluster).without_advice());
    context.enforce(cluster.snapshot(), &rules::check_every_node(cluster.snapshot()))?;
    cluster.allow_for_gossip()?;
    context.require_health(cluster)?;
    context.accept_changes(&args.changed);

    let since = args.started_before.unwrap_or_else(values::this_second);
    let mut job = Rolling { cluster, args, since, taken: None };
    context.converge(&mut job)?;
    let Some(Plan(steps)) = job.taken else {
        context.ui.ok("Nothing to do: every node is done.");
        return Ok(());
    };
    context.suggest_live_entry(cluster);
    if steps.iter().any(|step| matches!(step, Step::Restart { is_alone: true, .. })) {
        context.ui.warning("Masters without a replica have kept only the writes that were in their files.");
    }
    if !balance::of(&context.examine(cluster, &Look::at_places(&[]))?, |_| true).is_empty() {
        context
            .ui
            .advise("The masters are uneven.", &Remedy::run("Spread them with", "failover", &["--balance"]));
    }
    let restarted = steps.iter().filter_map(Step::restarted_node).count();
    context.ui.ok(format!("{restarted} node(s) were restarted, and all nodes agree."));
    Ok(())
}

/// Its plan is whole, so that no look before a node's restart has to read the other shards.
struct Rolling<'a> {
    cluster: &'a mut ClusterManager,
    args: &'a RollingRestartArgs,
    /// For a rerun's `--started-before`.
    since: Timestamp,
    taken: Option<Plan>,
}

impl Job for Rolling<'_> {
    fn cluster(&mut self) -> &mut ClusterManager {
        self.cluster
    }

    fn next(&mut self, context: &mut Context) -> Flow<Option<Round>> {
        if let Some(plan) = self.taken.clone() {
            require_roles(self.cluster, &plan).or_else(|problem| self.recover(context, &plan, problem))?;
            return Ok(None);
        }
        let (args, snapshot) = (self.args, context.examine(self.cluster, &Look::at_roles(&[]))?);
        let procedure = &Procedure {
            command: args.exec.clone(),
            time_limit: args.exec_timeout,
            version: args.until_version.clone(),
        };
        let planner = Planner {
            snapshot: &snapshot,
            procedure,
            started_before: args.started_before.map(Timestamp::as_second),
        };
        let plan = planner.plan().map_err(Refusal::explained(&snapshot))?;
        let skipped =
            Vec::from_iter(snapshot.members.iter().map(Member::id).filter(|&id| planner.is_done(id)));
        context.ui.show(&Restarting::new(&snapshot, &skipped, self.since));
        Ok((!plan.is_empty()).then_some(Round { snapshot, plan, manner: Manner::AskOutlined }))
    }

    fn stage(&mut self, context: &mut Context, plan: Plan) -> Flow<Plan> {
        context.end_of_plan()?;
        context.ui.advise("If it stops,", &Remedy::options(self.how_to_resume()));
        Ok(self.taken.insert(plan).clone())
    }

    fn recover(&mut self, context: &mut Context, plan: &Plan, mut problem: Problem) -> Result<()> {
        context.suggest_live_entry(self.cluster);
        if problem.code == Code::Interrupted {
            problem.remedy = Remedy::default();
        }
        for Promotion { replica, master, .. } in displaced(self.cluster, plan) {
            let [former, successor] = [replica, master].map(|id| self.cluster.snapshot().label(id));
            context.ui.note(format!("{successor} is standing in for the master {former}."));
        }
        Err(problem.then(Remedy::options(format!("For the rest, {}", self.how_to_resume()))))
    }
}

impl Rolling<'_> {
    fn how_to_resume(&self) -> String {
        match (self.args.started_before, &self.args.until_version) {
            (None, None) => format!("run the same command with --started-before {}", self.since),
            _ => "run the same command again".to_owned(),
        }
    }
}

/// The hand-backs that have yet to be made, of masters that have handed over.
fn displaced(cluster: &ClusterManager, plan: &Plan) -> Vec<Promotion> {
    let is_master = |id: NodeId| cluster.member(id).is_ok_and(Member::is_master);
    let hand_back = |step: &Step| match *step {
        Step::Promote { promotion, purpose: Purpose::HandBack, .. } => Some(promotion),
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
    cluster.settle(&Agreement::SERVICE)?;
    members.into_iter().try_for_each(|id| cluster.member(id).map(drop))?;
    displaced(cluster, plan).first().map_or(Ok(()), |step| {
        let what = format!("Master {} has lost its role again.", cluster.snapshot().label(step.replica));
        Err(Problem::new(Code::ClusterChanged, what, Remedy::doctor("Another failover came in between. Run")))
    })
}
