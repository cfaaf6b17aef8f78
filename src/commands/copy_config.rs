//! `copy-config`.

use anyhow::Result;

use super::Context;
use crate::cli::{Copied, CopyConfigArgs};
use crate::error::Problem;

pub fn run(context: &mut Context, args: &CopyConfigArgs) -> Result<()> {
    let mut cluster = context.look_to_change(&args.entry, "copy-config")?;
    let (from, to) = (context.require_node(&cluster, &args.from)?, context.require_node(&cluster, &args.to)?);
    cluster.member(to)?;
    let source = cluster.node(from)?;
    let users = args.what.contains(&Copied::Users).then(|| source.users()).transpose()?;
    let login = args.what.contains(&Copied::Masterauth).then(|| source.master_login()).transpose()?;
    if login.as_ref().is_some_and(|login| login.iter().all(|(_, value)| value.is_empty())) {
        let what = format!("Node {} has no masterauth to copy.", source.address());
        return Err(Problem::new(what, "Name another node with --from.").into());
    }
    context.ui.copy_plan(cluster.snapshot(), (from, to), users.as_ref(), login.is_some());
    context.confirm_plan()?;
    if !context.proceeds() {
        return Ok(());
    }
    let target = cluster.node(to)?;
    login.map_or(Ok(()), |login| target.set_master_login(&login))?;
    users.map_or(Ok(()), |users| target.set_users(&users))?;
    let is_saved = target.save_configuration()?;
    context.ui.copied(target.address(), is_saved);
    Ok(())
}
