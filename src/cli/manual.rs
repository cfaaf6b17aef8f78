//! Files that the binary carries or derives from its own definition.

use clap::Subcommand;
use clap_complete::Shell;
use clap_mangen::Man;

use super::definition;

pub const SHIM: &str = include_str!("../../bin/redis-trib.rb");

pub fn completions<C: Subcommand>(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut definition::<C>(), "redis-trib", &mut script);
    script
}

/// One page, with a section for each subcommand.
pub fn man_page<C: Subcommand>() -> std::io::Result<Vec<u8>> {
    let root = definition::<C>();
    let (mut page, man) = (Vec::new(), Man::new(root.clone()));
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    for command in root.get_subcommands() {
        let name = command.get_name();
        let man = Man::new(command.clone().bin_name(format!("redis-trib {name}")).disable_help_flag(true));
        let mut section = Vec::new();
        man.render_synopsis_section(&mut section)?;
        man.render_description_section(&mut section)?;
        man.render_options_section(&mut section)?;
        man.render_extra_section(&mut section)?;
        let text = String::from_utf8_lossy(&section);
        page.extend(format!(".SH {}\n", name.to_uppercase()).bytes());
        page.extend(
            text.lines()
                .flat_map(|line| [if line.starts_with(".SH") { ".PP" } else { line }, "\n"])
                .flat_map(str::bytes),
        );
    }
    man.render_options_section(&mut page)?;
    man.render_extra_section(&mut page)?;
    Ok(page)
}
