//! `reshard`.

use anyhow::Result;

use super::Context;
use crate::cli::ReshardArgs;
use crate::cluster::ClusterManager;
use crate::error::Problem;
use crate::migrate::MoveOptions;
use crate::plan::Holding;
use crate::plan::slots::{reshard, scale};
use crate::topology::{Member, NodeId, NodeName, SLOT_COUNT};
use crate::ui::{Detail, MoveStyle};

/// `yes yes |` answers for ever.
const MOST_USELESS_ANSWERS: usize = 20;

pub fn run(context: &mut Context, args: &ReshardArgs) -> Result<()> {
    let options = context.move_options(&args.moving)?;
    let mut cluster = context.look_to_change(&args.entry, "reshard")?;
    if !args.slot_range.is_empty() {
        return move_range(context, &mut cluster, args, &options);
    }
    if !context.check(&cluster, Detail::Nodes).is_good() {
        return Err(context.ui.fix_before_resharding());
    }
    let mut questions = Questions { context, cluster: &cluster, useless_answers: 0 };
    let count = args.slots.filter(|&count| count > 0).map_or_else(|| questions.count(), Ok)?;
    let target = questions.target(args.to.as_ref())?;
    let sources = questions.sources(&args.from, target)?;

    let holdings: Vec<Holding> =
        sources.iter().filter_map(|&id| cluster.snapshot().member(id)).map(Holding::from).collect();
    let moves = reshard::plan(&holdings, target, count, context.conventions.arithmetic).map_err(|short| {
        let what = format!("The source nodes own {} slots, so {count} cannot be moved.", short.owned);
        Problem::new(what, format!("Ask for at most {}, or name more sources.", short.owned))
    })?;
    context.ui.reshard_plan(cluster.snapshot(), &sources, target, &moves);
    context.ui.record_moves(cluster.snapshot(), &moves, &[]);
    if context.general.simulate {
        context.show_moves(&mut cluster, &moves)?;
    }
    if !context.proceeds() {
        return Ok(());
    }
    if !context.general.yes && !context.ui.confirm_reshard() {
        return Err(context.ui.declined());
    }
    context.move_slots(&mut cluster, &moves, &options, MoveStyle::PerSlot)
}

fn move_range(
    context: &mut Context,
    cluster: &mut ClusterManager,
    args: &ReshardArgs,
    options: &MoveOptions,
) -> Result<()> {
    context.require_health(cluster)?;
    let target = Questions { context, cluster, useless_answers: 0 }.target(args.to.as_ref())?;
    let moves = scale::hand_to(&Holding::all(cluster.snapshot()), target, &args.slot_range.iter().collect());
    if moves.is_empty() {
        context.ui.nothing_to_move(&format!("{} already owns these slots", cluster.snapshot().label(target)));
        return Ok(());
    }
    context.offer_moves(cluster, &moves, options)
}

/// Asks for whatever the options left open.
struct Questions<'a, 'b> {
    context: &'a mut Context<'b>,
    cluster: &'a ClusterManager,
    useless_answers: usize,
}

impl Questions<'_, '_> {
    fn unanswered() -> Problem {
        Problem::new(
            "A question got no usable answer, so nothing was changed.",
            "Give --slots, --to and --from, or pipe in one answer on each line.",
        )
    }

    fn note_useless_answer(&mut self) -> Result<(), Problem> {
        self.useless_answers += 1;
        if self.useless_answers < MOST_USELESS_ANSWERS { Ok(()) } else { Err(Self::unanswered()) }
    }

    fn count(&mut self) -> Result<usize, Problem> {
        loop {
            match self.context.ui.ask_slot_count().ok_or_else(Self::unanswered)?.parse() {
                Ok(count @ 1..=SLOT_COUNT) => return Ok(count),
                _ => self.note_useless_answer()?,
            }
        }
    }

    fn master(&mut self, name: &str, is_source: bool) -> Result<NodeId> {
        let found = name.parse().ok().and_then(|name| self.context.find_master(self.cluster, &name));
        found.ok_or_else(|| self.context.ui.not_a_master(name, is_source))
    }

    /// `None` if the question is to be asked again.
    fn answered_master(&mut self, answer: &str, is_source: bool) -> Result<Option<NodeId>> {
        match self.master(answer, is_source) {
            Err(_) if self.context.conventions.asks_again_for_nodes => {
                Ok(self.note_useless_answer().map(|()| None)?)
            }
            found => found.map(Some),
        }
    }

    fn target(&mut self, given: Option<&NodeName>) -> Result<NodeId> {
        if let Some(name) = given {
            return self.master(&name.to_string(), false);
        }
        loop {
            let answer = self.context.ui.ask_target().ok_or_else(Self::unanswered)?;
            if let Some(target) = self.answered_master(&answer, false)? {
                return Ok(target);
            }
        }
    }

    fn sources(&mut self, given: &[NodeName], target: NodeId) -> Result<Vec<NodeId>> {
        let named =
            if given.is_empty() { self.ask_sources(target)? } else { self.given_sources(given, target)? };
        let all = || self.cluster.snapshot().masters().map(Member::id).filter(|&id| id != target).collect();
        Some(named.unwrap_or_else(all))
            .filter(|sources| !sources.is_empty())
            .ok_or_else(|| self.context.ui.no_sources())
    }

    /// `None` for all.
    fn given_sources(&mut self, given: &[NodeName], target: NodeId) -> Result<Option<Vec<NodeId>>> {
        let mut sources = Vec::new();
        for name in given {
            if name.is("all") {
                return Ok(None);
            }
            match self.master(&name.to_string(), true)? {
                id if id == target && self.context.conventions.drops_target_from_sources => {
                    self.context.ui.target_is_no_source()
                }
                id if id == target => return Err(self.context.ui.target_among_sources()),
                id if sources.contains(&id) => {}
                id => sources.push(id),
            }
        }
        Ok(Some(sources))
    }

    /// `None` for all.
    fn ask_sources(&mut self, target: NodeId) -> Result<Option<Vec<NodeId>>> {
        self.context.ui.explain_sources();
        let mut sources = Vec::new();
        loop {
            let answer = self.context.ui.ask_source(sources.len() + 1).ok_or_else(Self::unanswered)?;
            match answer.to_ascii_lowercase().as_str() {
                "all" => return Ok(None),
                "done" => return Ok(Some(sources)),
                _ => {}
            }
            match self.answered_master(&answer, true)? {
                Some(id) if id == target => {
                    self.context.ui.target_is_no_source();
                    self.note_useless_answer()?;
                }
                Some(id) if sources.contains(&id) => self.note_useless_answer()?,
                found => sources.extend(found),
            }
        }
    }
}
