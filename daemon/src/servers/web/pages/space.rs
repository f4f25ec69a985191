//! Bytes and cost by tier: the daily readings, and then the forecast.

use arcd_parmlib::quote::printable;
use maud::{Markup, html};

use crate::servers::web::charts::{self, Quantity, Stack, TIERS, real};
use crate::servers::web::history::{self, Reading};
use crate::servers::web::layout::{Page, Section};
use crate::servers::web::line::Line;
use crate::servers::web::parts::{self, Tone};
use crate::servers::web::surveys::{FORECAST_DAYS, Outlook};
use crate::servers::web::visit::{Reply, Visit};

const DAYS_CHARTED: u32 = 120;
const DAYS_COMPARED: u32 = 30;
/// The report rounds a cost to hundredths, so a smaller one gives no exact price.
const LEAST_EXACT_COST: f64 = 1.0;

/// What a byte costs on each tier: as today's do on average, or else by the tier's usual medium.
fn prices(visit: &Visit<'_>, now: &Reading) -> [f64; 5] {
    let description = &visit.call.daemon.site.description;
    let (costs, cloud) = (
        &description.costs,
        description.clouds.values().filter_map(|own| own.price_per_gb_month).fold(0.0, f64::max),
    );
    let usual = [costs.primary, costs.disk, costs.tape, cloud, costs.disk];
    std::array::from_fn(|tier| {
        if now.cost[tier] >= LEAST_EXACT_COST {
            now.cost[tier] / real(now.bytes[tier].max(1))
        } else {
            usual[tier] / 1e9
        }
    })
}

fn money(cost: f64) -> String {
    format!("{cost:.2}")
}

fn table(visit: &Visit<'_>, readings: &[Reading], now: &Reading, has_costs: bool) -> Markup {
    let first = visit.call.daemon.day(visit.call.daemon.now()).before(DAYS_COMPARED).date();
    let earlier = readings.iter().find(|own| own.date >= first).filter(|own| own.date < now.date);
    let later = readings.last().filter(|own| own.date > now.date);
    let row = |title: Markup, tiers: std::ops::Range<usize>| {
        let bytes = |own: &Reading| parts::size(own.bytes[tiers.clone()].iter().sum());
        let cost = |own: &Reading| money(own.cost[tiers.clone()].iter().sum());
        html! {
            tr {
                th scope="row" { (title) }
                @if let Some(own) = earlier {
                    td.number.quiet.optional { (bytes(own)) }
                }
                td.number { (bytes(now)) }
                @if let Some(own) = later {
                    td.number.quiet { (bytes(own)) }
                }
                @if has_costs {
                    td.number { (cost(now)) }
                    @if let Some(own) = later {
                        td.number.quiet.optional { (cost(own)) }
                    }
                }
            }
        }
    };
    html! {
        section.card.flush {
            table {
                thead {
                    tr {
                        th { "Tier" }
                        @if let Some(own) = earlier {
                            th.number.optional { (parts::capital(&visit.day(own.date))) }
                        }
                        th.number { "Now" }
                        @if later.is_some() {
                            th.number { "In " (FORECAST_DAYS) " days" }
                        }
                        @if has_costs {
                            th.number { "Cost now" }
                            @if later.is_some() {
                                th.number.optional { "Cost then" }
                            }
                        }
                    }
                }
                tbody {
                    @for (tier, name) in TIERS.iter().enumerate() {
                        ({
                            row(
                                html! {
                                    (charts::swatch(tier)) (name)
                                },
                                tier..tier + 1,
                            )
                        })
                    }
                }
                tfoot {
                    ({
                        row(
                            html! {
                                "All"
                            },
                            0..TIERS.len(),
                        )
                    })
                }
            }
        }
    }
}

fn remarks(outlook: &Outlook) -> Markup {
    let deleted: u64 = outlook.days.iter().map(|day| day.deleted_files).sum();
    html! {
        @if deleted > 0 {
            ({
                parts::notice(
                    Tone::Warn,
                    &format!(
                        "The policy will delete {} in the next {FORECAST_DAYS} days. arcd forecast names them.",
                        parts::counted(deleted, "file"),
                    ),
                )
            })
        }
        @for warning in &outlook.warnings {
            (parts::notice(Tone::Warn, &format!("Forecast: {warning}.")))
        }
        details.card {
            summary { "What the forecast takes for granted" }
            ul {
                @for text in &outlook.assumptions {
                    li { (printable(text.as_bytes())) }
                }
                li {
                    "A byte costs on each tier what it costs there today. Replicas are not counted."
                }
            }
        }
    }
}

#[expect(clippy::unnecessary_wraps, reason = "every page has this type")]
pub fn show(visit: &Visit<'_>) -> Reply {
    let (daemon, surveys) = (visit.call.daemon, &visit.console.surveys);
    surveys.outlook.begin(visit);
    let (space, outlook) = (surveys.space.see(visit), surveys.outlook.see(visit));
    let (today, mut readings) = (daemon.today(), history::read(daemon, DAYS_CHARTED));
    readings.extend(space.value().map(|now| (now.date, now.clone())));
    if let Some((now, outlook)) = space.value().zip(outlook.value()) {
        let prices = prices(visit, now);
        for day in outlook.days.iter().filter(|day| day.date > today) {
            readings.insert(
                day.date,
                Reading::new(
                    day.date,
                    day.bytes,
                    std::array::from_fn(|tier| real(day.bytes[tier]) * prices[tier]),
                ),
            );
        }
    }
    let readings: Vec<_> = readings.into_values().collect();
    let has_costs = readings.iter().any(|own| own.cost.iter().any(|cost| *cost > 0.0));
    let chart =
        |quantity, label| Stack { readings: &readings, today, quantity }.render(1080, label);
    let body = html! {
        .heading {
            h1 { "Space" }
            (space.age(visit))
        }
        (space.excuse("Today's space"))
        (outlook.excuse("The forecast"))
        @if readings.iter().any(|own| own.is_partial) {
            ({
                parts::notice(
                    Tone::Warn,
                    "On some days a volume or a directory could not be read. Their bars are pale, and too short.",
                )
            })
        }
        @if !readings.is_empty() {
            section.card {
                h2 { "Bytes stored" }
                ({
                    chart(
                        Quantity::Bytes,
                        "The bytes on each tier, by day. The table below has the numbers.",
                    )
                })
            }
            section.card {
                h2 { "Cost for a month" }
                @if has_costs {
                    ({
                        chart(
                            Quantity::Cost,
                            "The cost of each tier, by day. The table below has the numbers.",
                        )
                    })
                } @else {
                    p.quiet {
                        "Nothing has a cost yet. The prices go under "
                        code { "[costs]" }
                        " in "
                        code { "arcd.toml" }
                        "."
                    }
                }
            }
        }
        @if let Some(now) = space.value() { (table(visit, &readings, now, has_costs)) }
        @if let Some(outlook) = outlook.value() { (remarks(outlook)) }
        (parts::commands(&[("Today", Line::of(history::COMMAND))]))
    };
    Ok(Page::new("Space", Section::Space, body)
        .following(space.is_running || outlook.is_running)
        .render(Some(visit)))
}
