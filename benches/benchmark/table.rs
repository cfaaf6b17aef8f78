//! Runs the chosen rows, and prints the table.

use crate::measure::{Sample, Tool, quantile};
use crate::steal::HostTime;

pub const HEADER: &str = "\
| Row | Tool | Seconds: median (all runs) | Clients' cost | Server CPU, s | Tool CPU, s | Tool peak, MB | Steal, % |
|---|---|---|---|---|---|---|---|";

pub struct Bench {
    rows: Vec<String>,
    runs: usize,
    is_ours_only: bool,
    /// Tools whose names contain any of these are left out.
    skipped: Vec<String>,
}

impl Bench {
    pub fn from_arguments() -> Self {
        let mut bench = Self { rows: Vec::new(), runs: 3, is_ours_only: false, skipped: Vec::new() };
        let mut arguments = std::env::args().skip(1);
        while let Some(argument) = arguments.next() {
            match argument.as_str() {
                "--bench" => {}
                "--ours" => bench.is_ours_only = true,
                "--skip" => bench.skipped.push(arguments.next().expect("--skip takes part of a name")),
                "--runs" => {
                    bench.runs =
                        arguments.next().and_then(|runs| runs.parse().ok()).expect("--runs takes a number")
                }
                _ => bench.rows.push(argument),
            }
        }
        bench
    }

    /// The tools take turns, so that a change in the machine's speed touches all alike.
    pub fn row(&mut self, name: &str, tools: &[Tool], mut once: impl FnMut(Tool) -> Sample) {
        if !self.rows.is_empty() && !self.rows.iter().any(|row| row == name) {
            return;
        }
        let tools = tools
            .iter()
            .filter(|tool| !self.is_ours_only || !matches!(tool, Tool::RedisCli(_)))
            .filter(|tool| !self.skipped.iter().any(|part| tool.name().contains(part)));
        let mut results: Vec<(Tool, Vec<Sample>, Vec<f64>)> =
            tools.map(|&tool| (tool, Vec::new(), Vec::new())).collect();
        for _ in 0..self.runs {
            for (tool, samples, steals) in &mut results {
                let before = HostTime::now();
                samples.push(once(*tool));
                steals.push(HostTime::now().percent_stolen_since(&before));
            }
        }
        for (tool, samples, steals) in results {
            let column = |digits: usize, field: fn(&Sample) -> Option<f64>| {
                median(samples.iter().filter_map(field).collect(), digits)
            };
            println!(
                "| {name} | {} | {} | {} | {} | {} | {} | {} |",
                tool.name().trim_end(),
                median_and_all(samples.iter().map(|sample| sample.seconds).collect(), 3),
                costs(&samples),
                column(2, |sample| sample.server_cpu),
                column(2, |sample| sample.tool_cpu),
                column(0, |sample| sample.peak_megabytes),
                median_and_all(steals, 0),
            );
        }
    }
}

fn median(values: Vec<f64>, digits: usize) -> String {
    quantile(values, 0.5).map_or_else(String::new, |median| format!("{median:.digits$}"))
}

fn median_and_all(values: Vec<f64>, digits: usize) -> String {
    let all: Vec<String> = values.iter().map(|value| format!("{value:.digits$}")).collect();
    format!("{} ({})", median(values, digits), all.join(", "))
}

fn costs(samples: &[Sample]) -> String {
    let figures =
        samples.iter().take(1).flat_map(|first| &first.costs).enumerate().map(|(position, cost)| {
            let values = samples.iter().map(|sample| sample.costs[position].value).collect();
            format!("{}: {}", cost.label, median_and_all(values, cost.digits))
        });
    figures.collect::<Vec<_>>().join("; ")
}
