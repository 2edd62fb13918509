//! `emgd manual`: man pages and shell completions from the command definitions, for packages.

use std::path::Path;

use clap_complete::Shell;

pub fn write(mut command: clap::Command, into: &Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(into)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut command.clone(), "emgd", into)?;
    }
    command = command.disable_help_subcommand(true);
    Ok(clap_mangen::generate_to(command, into)?)
}
