//! A forecast, for a terminal.

use arcd_daemon::forecast::{Forecast, Holding, Standing};
use arcd_daemon::size_text;

const WIDTH: usize = 48;
const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const MOST_DELETIONS_SHOWN: usize = 10;

/// One line: a bar for each stretch of days, from zero to the highest value, and the first and last.
fn series(
    days: &[&Standing],
    label: &str,
    value: impl Fn(&Standing) -> u64,
    text: impl Fn(u64) -> String,
) {
    let values: Vec<_> = days.iter().map(|day| value(day)).collect();
    let highest = u128::from(values.iter().copied().max().unwrap_or(0).max(1));
    let bar = |column: usize| {
        let value = u128::from(values[column * (values.len() - 1) / (WIDTH - 1)]);
        BARS[usize::try_from((value * 8).div_ceil(highest)).unwrap_or(8)]
    };
    let bars: String = (0..WIDTH).map(bar).collect();
    say!("{label:8} {:>10} {bars} {}", text(values[0]), text(values[values.len() - 1]));
}

pub fn print(forecast: &Forecast) {
    let days: Vec<_> = std::iter::once(&forecast.now).chain(&forecast.days).collect();
    let last = days[days.len() - 1];
    say!("Under {}:\n\n{:8} {:>10} {:WIDTH$} {}", forecast.member, "", "now", "", last.date);
    for volser in forecast.now.percent_full.keys() {
        series(
            &days,
            volser,
            |day| day.percent_full[volser].into(),
            |percent| format!("{percent}% full"),
        );
    }
    series(&days, "Primary", |day| day.primary.bytes, size_text);
    series(&days, "ML1", |day| day.ml1.bytes, size_text);
    series(&days, "ML2", |day| day.ml2.bytes, size_text);
    series(&days, "Cloud", |day| day.cloud_bytes, size_text);
    series(&days, "Backup", |day| day.backup.bytes + day.kept_by_snapshots.bytes, size_text);
    series(&days, "Snapshot", |day| day.snapshots, |count| count.to_string());
    series(&days, "Tapes", |day| day.tapes, |tapes| tapes.to_string());
    if last.cloud_cost_per_month + forecast.now.cloud_cost_per_month > 0.0 {
        say!(
            "\nThe clouds cost {:.2} a month now, and {:.2} at the end.",
            forecast.now.cloud_cost_per_month,
            last.cloud_cost_per_month
        );
        let early: f64 = forecast.days.iter().map(|day| day.cloud_early_deletion_cost).sum();
        if early + last.cloud_retrieval_cost > 0.0 {
            say!(
                "Minimum storage times add {early:.2} in all. Reading everything back would cost {:.2} at the end.",
                last.cloud_retrieval_cost
            );
        }
    } else if last.cloud_bytes > 0 {
        say!("\nFor the cost, give each cloud a price_per_gb_month in arcd.toml.");
    }
    let total = |holding: fn(&Standing) -> Holding| {
        let (count, bytes) = days
            .iter()
            .map(|day| holding(day))
            .fold((0, 0), |sum, day| (sum.0 + day.count, sum.1 + day.bytes));
        (count, size_text(bytes))
    };
    let ((sets, set_bytes), (versions, version_bytes)) =
        (total(|day| day.deleted_data_sets), total(|day| day.deleted_versions));
    say!(
        "\nDeleted: {sets} data set(s) of {set_bytes}, and {versions} backup version(s) of {version_bytes}."
    );
    for deletion in forecast.deletions.iter().take(MOST_DELETIONS_SHOWN) {
        say!("  {} {}, by {}", deletion.date, deletion.name, deletion.rule);
    }
    if forecast.deletions.len() > MOST_DELETIONS_SHOWN {
        say!("  --json lists the first {}.", forecast.deletions.len());
    }
    say!("\nAssumptions:");
    forecast.assumptions.iter().for_each(|assumption| say!("  {assumption}"));
    forecast.warnings.iter().for_each(|warning| complain!("warning: {warning}"));
}
