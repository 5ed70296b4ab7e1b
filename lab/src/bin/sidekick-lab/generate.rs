//! The manual page and the shell completions.

use std::io::{self, Write};

use clap::Subcommand;
use clap_complete::Shell;
use clap_mangen::Man;

const NAME: &str = env!("CARGO_BIN_NAME");

#[derive(Subcommand)]
pub enum Generated {
    /// The manual page
    Man,
    /// A shell's completions
    Completions { shell: Shell },
}

pub fn generate(all: &clap::Command, what: &Generated) -> io::Result<Vec<u8>> {
    // The generators would list hidden commands too.
    let shown = all.get_subcommands().filter(|sub| !sub.is_hide_set());
    let mut command = clap::Command::new(NAME)
        .about(all.get_about().cloned().unwrap_or_default())
        .version(env!("CARGO_PKG_VERSION"))
        .disable_help_subcommand(true)
        .subcommands(shown);
    let mut text = Vec::new();
    match what {
        Generated::Man => write_manual(command, &mut text)?,
        Generated::Completions { shell } => {
            clap_complete::generate(*shell, &mut command, NAME, &mut text);
        }
    }
    Ok(text)
}

/// One page, with a section for each command in place of a page for each.
fn write_manual(mut command: clap::Command, to: &mut Vec<u8>) -> io::Result<()> {
    command.build();
    let page = Man::new(command.clone());
    page.render_title(to)?;
    page.render_name_section(to)?;
    page.render_synopsis_section(to)?;
    page.render_options_section(to)?;
    for sub in command.get_subcommands() {
        let (page, mut section) = (Man::new(sub.clone()), Vec::new());
        page.render_description_section(&mut section)?;
        page.render_synopsis_section(&mut section)?;
        page.render_options_section(&mut section)?;
        let section = String::from_utf8_lossy(&section).replace(".SH ", ".SS ");
        write!(to, ".SH {}\n{section}", sub.get_name().to_uppercase())?;
    }
    Ok(())
}
