//! The prompt and the console of `hsend`, on a real terminal under tmux.

use crate::support::*;

struct Terminal(std::path::PathBuf);

impl Terminal {
    fn open(site: &mut Site, command: &str) -> Self {
        site.env.push(("XDG_STATE_HOME".into(), site.path("state").display().to_string()));
        let arguments =
            ["-u", "-S", "tmux.sock", "new-session", "-d", "-x", "80", "-y", "24", command];
        Output::of(site.command("tmux").args(arguments)).exits(0);
        Self(site.path("tmux.sock"))
    }

    fn tmux(&self, arguments: &[&str]) -> Output {
        Output::of(std::process::Command::new("tmux").arg("-S").arg(&self.0).args(arguments))
    }

    fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p", "-J"]).text
    }

    /// Presses keys, and waits for the screen to show something.
    #[track_caller]
    fn press(&self, keys: &[&str], shown: &str) {
        self.tmux(&[&["send-keys"], keys].concat());
        eventually(shown, || self.screen().contains(shown));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        eprintln!("{}", self.screen());
        self.tmux(&["kill-server"]);
    }
}

#[test]
fn the_prompt_completes_keywords_and_paths_and_remembers() {
    let mut site = Site::running();
    site.write("data/report.txt", "text");
    let terminal = Terminal::open(&mut site, HSEND);
    terminal.press(&[], "hsend>");
    terminal.press(&["hmig", "Tab", " ./data/rep", "Tab", "Enter"], "MIGRATE PROCESSING ENDED");
    terminal.press(&[], "hsend> HMIGRATE ./data/report.txt");
    terminal.press(&["Up", "Enter"], "ALREADY MIGRATED");
    terminal.press(&["exit", "Enter"], "");
    eventually("hsend has ended", || terminal.tmux(&["has-session"]).code != 0);
    assert!(site.text("state/arcd/hsend-history").contains("HMIGRATE ./data/report.txt"));
}

#[test]
fn a_command_in_the_console_gets_the_prefix() {
    let mut site = Site::running();
    ["sets/TEST.PAY", "sets/PAY"].iter().for_each(|path| site.write(path, "text"));
    let terminal = Terminal::open(&mut site, &format!("{HSEND} --prefix TEST console"));
    terminal.press(&[], "DATA01");
    terminal.press(&[":", "HMIGRATE PAY", "Enter"], "TEST.PAY MIGRATE PROCESSING ENDED");
    assert!(!site.is_marker("sets/PAY"));
}

#[test]
fn the_console_carries_out_line_commands() {
    const ODD: &str = "data/a\x1b[2J;";
    let mut site = Site::running();
    site.write(ODD, "first");
    site.write("data/b", "second");
    let terminal = Terminal::open(&mut site, &format!("{HSEND} console"));
    terminal.press(&[], "DATA01");
    terminal.press(&["2"], "1 of 2 ╯");
    terminal.press(&["Space", "Space", "b"], "2 done, 0 skipped");
    site.write(ODD, "edited");
    terminal.press(&["g", "v"], "Backed up");
    terminal.press(&["Enter", "y"], "1 done");
    eventually("it is recovered", || site.text(ODD) == "first");
    terminal.press(&["/", "b", "Enter"], "1 of 1 ╯");
    terminal.press(&["M"], "ML2");
    terminal.press(&["Enter"], "It is on ML2");
    terminal.press(&["q", "4"], "T00001   ML2");
    terminal.press(&["Down", "Enter"], "data/b NUM");
    terminal.press(&["q", "2", "d"], "for good?");
    assert!(site.is_marker("data/b"));
    terminal.press(&["y"], "DELETED");
    terminal.press(&["5", "/", "hdelete", "Enter"], "(root) HDELETE");

    site.ok("HOLD BACKUP");
    site.hsend("NOWAIT HBACKDS ./data RECURSE");
    terminal.press(&["3"], "waiting, 0 ahead");
    terminal.press(&["c", "y"], "0 request(s)");
    terminal.press(&[":", "query wai", "Tab", "Enter"], "Exit code 0");
    terminal.press(&["q", ":", "Up"], "hsend> query WAITING");
}

#[test]
fn the_console_outlives_the_daemon_and_gives_the_terminal_back() {
    let mut site = Site::running();
    site.write("data/a", "a");
    let script = format!(
        "stty -g >before; NO_COLOR=1 sh -c 'echo $$ >pid; exec {HSEND} console'; stty -g >after; echo ended; cat"
    );
    let terminal = Terminal::open(&mut site, &script);
    terminal.press(&[], "DATA01");
    terminal.press(&["2"], "1 of 1 ╯");
    assert!(!terminal.tmux(&["capture-pane", "-p", "-e"]).text.contains("[38;5"));
    site.kill();
    terminal.press(&[], "Reconnecting");
    site.write("data/b", "b");
    site.start();
    terminal.press(&[], "1 of 2 ╯");
    terminal.tmux(&["resize-window", "-x", "120", "-y", "40"]);
    eventually("it is redrawn", || {
        terminal.screen().lines().nth(38).is_some_and(|line| line.contains("1 of 2"))
    });

    Output::of(site.command("sh").args(["-c", "kill $(cat pid)"])).exits(0);
    terminal.press(&[], "ended");
    assert_eq!(
        terminal.tmux(&["display-message", "-p", "#{alternate_on}#{cursor_flag}"]).text,
        "01\n"
    );
    assert_eq!(site.text("before"), site.text("after"));
}
