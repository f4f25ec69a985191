//! `arcd manual`: manual pages, shell completions and the command reference, from the programs' own
//! tables.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use arcd_parmlib::help;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::roff::{Roff, roman};

/// Writes them below `share`, laid out as in `/usr/share`.
pub fn write(arcd: Command, share: &Path) -> Result<()> {
    let directory = |name: &str| {
        let path = share.join(name);
        fs::create_dir_all(&path)
            .with_context(|| format!("cannot create {}", crate::shown(&path)))
            .map(|()| path)
    };
    for mut program in [arcd, arcd_cli::arguments()] {
        let name = program.get_name().to_owned();
        clap_mangen::generate_to(program.clone(), directory("man/man1")?)?;
        if name == "hsend" {
            program = arcd_cli::completions();
        }
        for (shell, place, leaf) in [
            (Shell::Bash, "bash-completion/completions", name.clone()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut program, &name, &mut script);
            fs::write(directory(place)?.join(leaf), script)?;
        }
    }
    fs::write(directory("doc/arcd")?.join("reference.md"), help::reference())?;
    fs::write(directory("doc/arcd")?.join("messages.md"), arcd_parmlib::messages::page())?;
    Ok(fs::write(directory("man/man7")?.join("arcd-commands.7"), commands_page())?)
}

fn commands_page() -> String {
    let mut page = Roff::new();
    page.control("TH", ["ARCD-COMMANDS", "7"]).control("SH", ["NAME"]);
    page.text([roman("arcd-commands - the commands of hsend and of ARCCMDxx members")])
        .control("nf", []);
    for line in help::reference()
        .lines()
        .skip_while(|line| !line.starts_with("## "))
        .filter(|line| !line.starts_with("```"))
    {
        match line.strip_prefix("## ") {
            Some(verb) => page.control("SH", [verb]),
            None => page.text([roman(line)]),
        };
    }
    page.render()
}
