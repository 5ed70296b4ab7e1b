//! `sidekick generate`: the man page and shell completions.

use std::io::{self, Write};

use clap::Subcommand;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::failure::Failure;

#[derive(Subcommand)]
pub enum Generate {
    /// One man page for all commands
    Man,
    /// Completions for a shell
    Completions { shell: Shell },
}

pub fn run(what: &Generate, command: clap::Command) -> Result<(), Failure> {
    let mut command = command.disable_help_subcommand(true);
    let mut text = Vec::new();
    let made = match what {
        Generate::Man => man(command, &mut text),
        Generate::Completions { shell } => {
            clap_complete::generate(*shell, &mut command, "sidekick", &mut text);
            Ok(())
        }
    };
    made.and_then(|()| io::stdout().write_all(&text))
        .map_err(Failure::output)
}

fn man(mut command: clap::Command, page: &mut Vec<u8>) -> io::Result<()> {
    command.build();
    let man = Man::new(command.clone());
    man.render_title(page)?;
    man.render_name_section(page)?;
    man.render_synopsis_section(page)?;
    man.render_options_section(page)?;
    sections(&command, page)
}

/// A section for each command that takes flags, where clap would refer to a page for each.
fn sections(parent: &clap::Command, page: &mut Vec<u8>) -> io::Result<()> {
    for command in parent.get_subcommands().filter(|one| !one.is_hide_set()) {
        if command.has_subcommands() {
            sections(command, page)?;
            continue;
        }
        let (man, mut text) = (Man::new(command.clone()), Vec::new());
        man.render_synopsis_section(&mut text)?;
        man.render_description_section(&mut text)?;
        man.render_options_section(&mut text)?;
        let name = command.get_bin_name().unwrap_or_default().to_uppercase();
        let text = String::from_utf8_lossy(&text).replace("\n.SH ", "\n.SS ");
        write!(page, ".SH \"{name}\"\n{text}")?;
    }
    Ok(())
}
