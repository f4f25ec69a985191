//! The rules of the source that a machine can check: layers, message ids and public paths.

use std::path::Path;

/// From the bottom up. Each may import only those before it.
const LAYERS: [&str; 9] = [
    "foundation",
    "primary",
    "archive",
    "queue",
    "functions",
    "background",
    "commands",
    "servers",
    "programs",
];

/// The Rust files below a folder: the parts of each one's path there, and its code without comments.
fn sources(folder: &str) -> Vec<(Vec<String>, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
    let files = walkdir::WalkDir::new(&root).into_iter().flatten();
    let read = |file: walkdir::DirEntry| {
        let parts = file.path().strip_prefix(&root).unwrap().iter();
        let text = std::fs::read_to_string(file.path()).unwrap();
        let code = text.split("#[cfg(test)]").next().unwrap().lines();
        let code: Vec<_> = code.filter(|line| !line.trim_start().starts_with("//")).collect();
        (parts.map(|part| part.to_string_lossy().into()).collect(), code.join("\n"))
    };
    files.filter(|file| file.path().extension().is_some_and(|own| own == "rs")).map(read).collect()
}

fn first_word(text: &str) -> &str {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

fn daemon() -> Vec<(usize, Vec<String>, String)> {
    let files = sources("daemon/src").into_iter().filter(|(path, _)| path[0] != "lib.rs");
    let layer = |name: &str| LAYERS.iter().position(|own| *own == name).expect(name);
    files.map(|(path, code)| (layer(&path[0]), path, code)).collect()
}

#[test]
fn each_layer_imports_only_those_below_it() {
    let mut faults = Vec::new();
    for (layer, path, code) in daemon() {
        for rest in code.split("crate::").skip(1) {
            // This also refuses `crate::{..}`, and the re-exports of lib.rs, which would hide a layer.
            if !LAYERS[..=layer].contains(&first_word(rest)) {
                faults.push(format!(
                    "{} has crate::{}",
                    path.join("/"),
                    rest.lines().next().unwrap()
                ));
            }
        }
        let depth = path.len() - usize::from(path.last().unwrap() == "mod.rs");
        if code.contains(&"super::".repeat(depth)) {
            faults.push(format!("{} leaves its layer by super::", path.join("/")));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn no_layer_adds_methods_to_a_type_of_another() {
    let all = daemon();
    let defines = |layer: usize, name: &str| {
        let is_there =
            |code: &str, kind| code.split(kind).skip(1).any(|rest| first_word(rest) == name);
        all.iter().any(|(own, _, code)| {
            *own == layer && ["struct ", "enum ", "trait "].iter().any(|kind| is_there(code, kind))
        })
    };
    for (layer, path, code) in &all {
        for line in code.lines().filter(|line| line.starts_with("impl") && !line.contains(" for "))
        {
            let after_generics =
                line.strip_prefix("impl ").or_else(|| Some(line.split_once("> ")?.1));
            let name = first_word(after_generics.unwrap_or_default().trim_start_matches("dyn "));
            assert!(name.is_empty() || defines(*layer, name), "{} has {line}", path.join("/"));
        }
    }
}

#[test]
fn message_ids_are_spelled_only_in_the_catalogue() {
    let ids = |code: &str| -> Vec<String> {
        let is_id =
            |word: &&str| word.len() == 5 && word.as_bytes()[..4].iter().all(u8::is_ascii_digit);
        code.split("ARC")
            .skip(1)
            .map(first_word)
            .filter(is_id)
            .map(|id| format!("ARC{id}"))
            .collect()
    };
    for (path, code) in
        ["daemon/src", "cli/src", "parmlib/src", "bin"].into_iter().flat_map(sources)
    {
        let may = path[0] == "messages" || path.last().unwrap() == "tests.rs";
        assert!(may || ids(&code).is_empty(), "{} has {:?}", path.join("/"), ids(&code));
    }
    // The storage crate cannot import the catalogue.
    for id in sources("storage/src").iter().flat_map(|(_, code)| ids(code)) {
        assert!(arcd_parmlib::messages::MessageId::find(&id).is_some(), "{id}");
    }
}

/// The daemon's library as the first release had it. This holds by compiling.
#[allow(unused_imports, reason = "only the paths are tested")]
mod released_paths {
    use arcd_daemon::access::{certificates, tokens};
    use arcd_daemon::forecast::forecast;
    use arcd_daemon::plex::transfer::move_control_data_sets;
    use arcd_daemon::run::{Options, run};
    use arcd_daemon::salvage::{Extracted, Rebuilt, extract, rebuild};
    use arcd_daemon::simulation::simulate;
    use arcd_daemon::site::{
        DESCRIPTION_FILE, Initialised, PARMLIB, Plan, Size, VolumeKind, init, label, read_text_file,
    };
    use arcd_daemon::size_text;
    use arcd_parmlib::{
        acs, command, config, dataset, diagnostic, encoding, grammar, help, member, names, quote,
        recovery, report, request, settings, sms, value,
    };
}
