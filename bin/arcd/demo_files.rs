//! The made-up files of `arcd demo --web`, and what their users do to them each day.

use std::fs::{self, File, FileTimes};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

const DAY: Duration = Duration::from_hours(24);

/// A folder of like files.
struct Folder {
    /// Its path, with the name of a file in which `#` is the file's number.
    pattern: &'static str,
    files: u32,
    usual_kib: usize,
    /// Since its last use, on the first day.
    idle_days: u32,
    /// On a working day, the percent chances that it gets a new file and that one is edited.
    chances: (u8, u8),
}

const fn folder(
    pattern: &'static str,
    files: u32,
    usual_kib: usize,
    idle_days: u32,
    chances: (u8, u8),
) -> Folder {
    Folder { pattern, files, usual_kib, idle_days, chances }
}

const FOLDERS: [Folder; 15] = [
    folder("office/finance/budgets/budget-#.csv", 6, 160, 1, (10, 100)),
    folder("office/finance/invoices/invoice-#.pdf", 30, 90, 3, (100, 0)),
    folder("office/finance/closed-years/ledger-#.csv", 8, 600, 420, (0, 0)),
    folder("office/design/drafts/poster-#.png", 8, 450, 2, (70, 50)),
    folder("office/design/photos/shoot-#.jpg", 14, 500, 45, (0, 0)),
    folder("office/handbook/chapter-#.md", 9, 40, 6, (5, 70)),
    folder("office/legal/contracts/contract-#.pdf", 12, 220, 150, (0, 0)),
    folder("projects/survey/raw/station-#.dat", 10, 700, 4, (100, 0)),
    folder("projects/survey/results/summary-#.csv", 6, 200, 1, (40, 90)),
    folder("projects/bridge/models/span-#.dat", 8, 900, 20, (0, 0)),
    folder("projects/bridge/reports/inspection-#.pdf", 7, 260, 10, (20, 20)),
    folder("projects/harbour/scans/quay-#.dat", 9, 1000, 70, (0, 0)),
    folder("projects/harbour/notes/meeting-#.md", 8, 30, 90, (0, 0)),
    folder("projects/tunnel/sensors/ring-#.csv", 8, 800, 175, (0, 0)),
    folder("projects/tunnel/video/drive-#.mp4", 4, 1500, 500, (0, 0)),
];

pub struct Users {
    root: PathBuf,
    random: fastrand::Rng,
    counts: [u32; FOLDERS.len()],
}

impl Users {
    /// Makes the files as they are on the first day.
    pub fn begin(root: &Path, now: SystemTime) -> io::Result<Self> {
        let mut users = Self {
            root: root.into(),
            random: fastrand::Rng::with_seed(1),
            counts: FOLDERS.map(|own| own.files),
        };
        for own in &FOLDERS {
            for number in 1..=own.files {
                let idle = own.idle_days + users.random.u32(..=4 + own.idle_days / 4);
                users.write(own, number, now - DAY * idle)?;
            }
        }
        Ok(users)
    }

    fn path(&self, folder: &Folder, number: u32) -> PathBuf {
        self.root.join(folder.pattern.replace('#', &format!("{number:02}")))
    }

    /// Text files get rows of numbers, which compress. The others get noise, which does not.
    fn write(&mut self, folder: &Folder, number: u32, time: SystemTime) -> io::Result<()> {
        let (path, size) =
            (self.path(folder, number), folder.usual_kib * self.random.usize(600..1400));
        let is_text = path.extension().is_some_and(|ending| ending == "csv" || ending == "md");
        let mut data = vec![0; if is_text { 0 } else { size }];
        self.random.fill(&mut data);
        while data.len() < size {
            writeln!(
                data,
                "{},account {},{}.00,booked",
                data.len(),
                self.random.u8(..40),
                self.random.u16(..5000)
            )?;
        }
        fs::create_dir_all(path.parent().unwrap_or(&self.root))?;
        // Written beside it, since its name may be a marker's by now.
        let new = path.with_added_extension("new");
        let mut file = File::create(&new)?;
        file.write_all(&data)?;
        file.set_times(FileTimes::new().set_accessed(time).set_modified(time))?;
        fs::rename(new, path)
    }

    /// One working day, on which some files are added and some edited.
    pub fn work(&mut self, time: SystemTime) -> io::Result<()> {
        for (index, own) in FOLDERS.iter().enumerate() {
            if self.random.u8(..100) < own.chances.0 {
                self.counts[index] += 1;
                self.write(own, self.counts[index], time)?;
            }
            let edited = self.random.u32(1..=3);
            if self.random.u8(..100) < own.chances.1 && self.path(own, edited).is_file() {
                self.write(own, edited, time)?;
            }
        }
        Ok(())
    }

    /// Deletes a file that has many versions, and returns its path.
    pub fn blunder(&self) -> io::Result<PathBuf> {
        let path = self.path(&FOLDERS[0], 2);
        fs::remove_file(&path).map(|()| path)
    }
}
