//! `arcd tape-test` and `arcd tape-copy`.

use std::path::PathBuf;

use anyhow::Result;
use arcd_daemon::site::Size;
use arcd_daemon::size_text;
use arcd_storage::tape;
use clap::Args;

#[derive(Args)]
pub struct Test {
    /// The drive, such as /dev/nst0, with a blank cartridge in it
    device: PathBuf,
    /// How much to write; more than the cartridge holds also tries its end
    #[arg(long, value_name = "SIZE", default_value = "8GiB")]
    size: Size,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct Copy {
    /// A drive with a tape of arcd's in it, or such a tape's AWSTAPE file
    from: PathBuf,
    /// A drive with a blank cartridge in it, or a file that does not exist yet
    to: PathBuf,
}

pub fn test(arguments: &Test) -> Result<()> {
    let mut tell = |step: &str, result: String| {
        if arguments.json {
            say!("{}", serde_json::json!({"step": step, "result": result}));
        } else {
            say!("{step:12} {result}");
        }
    };
    tape::test_drive(&arguments.device, arguments.size.bytes, &mut tell)?;
    Ok(tell("verdict", "the drive does all that arcd has asked of it".into()))
}

pub fn copy(Copy { from, to }: &Copy) -> Result<()> {
    // A mistyped drive must not become a file that fills the memory.
    anyhow::ensure!(
        to.exists() || !to.starts_with("/dev") || to.starts_with("/dev/shm"),
        "there is no device {}",
        to.display()
    );
    let copied = tape::copy_tape(from, to)?;
    Ok(say!(
        "Tape {} is copied to {}, and its {} read back the same.",
        copied.volser,
        to.display(),
        size_text(copied.data_bytes)
    ))
}
