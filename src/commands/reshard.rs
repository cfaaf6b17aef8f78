//! `reshard`.

use clap::Args;

use super::args::{Entry, MoveArgs, examples};
use super::context::no_such_node;
use super::{Context, Flow, Manner};
use crate::cli::values;
use crate::cluster::ClusterManager;
use crate::error::{Code, Original, Problem, Remedy, Result};
use crate::explain;
use crate::plan::slots::{reshard, scale};
use crate::plan::{Holding, Plan};
use crate::topology::{Member, NodeId, NodeName, SLOT_COUNT, SlotSet};
use crate::ui::reports::{Listing, NothingToMove, ReshardPlan};
use crate::ui::{Announcement, Question, Wanted};

/// `yes yes |` answers for ever.
const MOST_USELESS_ANSWERS: usize = 20;
const TARGET_IS_NO_SOURCE: &str = "It is not possible to use the target node as source node.";

#[derive(Args)]
#[command(after_help = examples(&["reshard a:6379 --from all --to d:6379 --slots 1000", "reshard a:6379 --slot-range 0-99,4000 --to b:6379 --simulate"]))]
pub struct ReshardArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The masters that give slots, separated by commas, or 'all' [default: ask]
    #[arg(long, value_name = "NODES", value_delimiter = ',')]
    pub from: Vec<NodeName>,
    /// The master that receives them [default: ask]
    #[arg(long, value_name = "NODE")]
    pub to: Option<NodeName>,
    /// How many slots move [default: ask]
    #[arg(long, value_name = "N", value_parser = values::slot_count)]
    pub slots: Option<usize>,
    /// Move exactly these slots, such as 0-99,4000, from whoever owns them
    #[arg(long, value_name = "SLOTS", value_parser = values::slots, conflicts_with_all = ["from", "slots"])]
    pub slot_range: Vec<SlotSet>,
    #[command(flatten)]
    pub moving: MoveArgs,
}

pub fn run(context: &mut Context, args: &ReshardArgs) -> Flow {
    context.use_move_options(&args.moving)?;
    let mut cluster = context.look_to_change(&args.entry, "reshard")?;
    if !args.slot_range.is_empty() {
        return move_range(context, &mut cluster, args);
    }
    if !context.check(&cluster, Listing::Nodes).is_good() {
        return Err(explain::check_fails(cluster.snapshot(), false)
            .worded_as(Original::FixBeforeResharding)
            .into());
    }
    let mut questions = Questions { context, cluster: &cluster, useless_answers: 0 };
    let count = args.slots.filter(|&count| count > 0).map_or_else(|| questions.count(), Ok)?;
    let target = questions.target(args.to.as_ref())?;
    let sources = questions.sources(&args.from, target)?;
    let holdings: Vec<Holding> =
        sources.iter().filter_map(|&id| cluster.snapshot().member(id)).map(Holding::from).collect();
    let moves = reshard::plan(&holdings, target, count, context.conventions.arithmetic).map_err(|short| {
        let what = format!("The source nodes own {} slots, so {count} cannot be moved.", short.owned);
        Problem::new(
            Code::InvalidRequest,
            what,
            format!("Ask for at most {}, or name more sources.", short.owned),
        )
    })?;
    context.ui.show(&ReshardPlan { snapshot: cluster.snapshot(), sources: &sources, moves: &moves });
    context.show_each_slot();
    context.apply(&mut cluster, &Plan::moving(moves), Manner::AskAsOriginals(Question::Reshard)).map(drop)
}

fn move_range(context: &mut Context, cluster: &mut ClusterManager, args: &ReshardArgs) -> Flow {
    context.require_health(cluster)?;
    let target = Questions { context, cluster, useless_answers: 0 }.target(args.to.as_ref())?;
    let moves = scale::hand_to(&Holding::all(cluster.snapshot()), target, &args.slot_range.iter().collect());
    if moves.is_empty() {
        context.ui.show(&NothingToMove::since(format!(
            "{} already owns these slots",
            cluster.snapshot().label(target)
        )));
        return Ok(());
    }
    context.offer_moves(cluster, moves)
}

/// Asks for whatever the options left open.
struct Questions<'a, 'b> {
    context: &'a mut Context<'b>,
    cluster: &'a ClusterManager,
    useless_answers: usize,
}

fn unanswered() -> Problem {
    let remedy = "Give --slots, --to and --from, or pipe in one answer on each line.";
    Problem::new(Code::Declined, "A question got no usable answer, so nothing was changed.", remedy)
}

impl Questions<'_, '_> {
    fn ask(&mut self, wanted: Wanted) -> Result<String> {
        self.context.ui.ask(wanted).ok_or_else(unanswered)
    }

    fn note_useless_answer(&mut self) -> Result<()> {
        self.useless_answers += 1;
        if self.useless_answers < MOST_USELESS_ANSWERS { Ok(()) } else { Err(unanswered()) }
    }

    fn count(&mut self) -> Result<usize> {
        loop {
            match self.ask(Wanted::SlotCount)?.parse() {
                Ok(count @ 1..=SLOT_COUNT) => return Ok(count),
                _ => self.note_useless_answer()?,
            }
        }
    }

    fn master(&mut self, name: &str, is_source: bool) -> Result<NodeId> {
        let found = name.parse().ok().and_then(|name| self.context.find_master(self.cluster, &name));
        found.ok_or_else(|| {
            no_such_node(format!("No master is known as {name}."))
                .worded_as(Original::NotAMaster { name: name.to_owned(), is_source })
        })
    }

    /// The master that an answer names. `None` if the question is to be asked again.
    fn answered_master(&mut self, answer: &str, is_source: bool) -> Result<Option<NodeId>> {
        match self.master(answer, is_source) {
            Err(_) if self.context.conventions.asks_again_for_nodes => {
                self.context.ui.show(&Announcement::Refusal(&Original::NotAMaster {
                    name: answer.to_owned(),
                    is_source,
                }));
                self.note_useless_answer().map(|()| None)
            }
            found => found.map(Some),
        }
    }

    fn target(&mut self, given: Option<&NodeName>) -> Result<NodeId> {
        if let Some(name) = given {
            return self.master(&name.to_string(), false);
        }
        loop {
            let answer = self.ask(Wanted::Target)?;
            if let Some(target) = self.answered_master(&answer, false)? {
                return Ok(target);
            }
        }
    }

    fn sources(&mut self, given: &[NodeName], target: NodeId) -> Result<Vec<NodeId>> {
        let named =
            if given.is_empty() { self.ask_sources(target)? } else { self.given_sources(given, target)? };
        let all = || self.cluster.snapshot().masters().map(Member::id).filter(|&id| id != target).collect();
        let none = || {
            Problem::new(
                Code::InvalidRequest,
                "No source nodes were given.",
                "Name a master other than the target.",
            )
            .worded_as(Original::NoSources)
        };
        Some(named.unwrap_or_else(all)).filter(|sources| !sources.is_empty()).ok_or_else(none)
    }

    /// The sources that `--from` names, or `None` for all.
    fn given_sources(&mut self, given: &[NodeName], target: NodeId) -> Result<Option<Vec<NodeId>>> {
        let mut sources = Vec::new();
        for name in given {
            if name.is("all") {
                return Ok(None);
            }
            match self.master(&name.to_string(), true)? {
                id if id == target && self.context.conventions.drops_target_from_sources => {
                    self.context.ui.note(TARGET_IS_NO_SOURCE)
                }
                id if id == target => {
                    let problem = Problem::new(
                        Code::InvalidRequest,
                        "The target is among the sources.",
                        Remedy::options("Take it out of --from."),
                    );
                    return Err(problem.worded_as(Original::TargetAmongSources));
                }
                id if sources.contains(&id) => {}
                id => sources.push(id),
            }
        }
        Ok(Some(sources))
    }

    /// Asks for the sources. `None` stands for all.
    fn ask_sources(&mut self, target: NodeId) -> Result<Option<Vec<NodeId>>> {
        self.context.ui.line("Please enter all the source node IDs.");
        self.context.ui.line("  Type 'all' to use all the nodes as source nodes for the hash slots.");
        self.context.ui.line("  Type 'done' once you entered all the source nodes IDs.");
        let mut sources = Vec::new();
        loop {
            let answer = self.ask(Wanted::Source(sources.len() + 1))?;
            match answer.to_ascii_lowercase().as_str() {
                "all" => return Ok(None),
                "done" => return Ok(Some(sources)),
                _ => {}
            }
            match self.answered_master(&answer, true)? {
                Some(id) if id == target => {
                    self.context.ui.note(TARGET_IS_NO_SOURCE);
                    self.note_useless_answer()?;
                }
                Some(id) if sources.contains(&id) => self.note_useless_answer()?,
                found => sources.extend(found),
            }
        }
    }
}
