//! The progress bar, which only a terminal gets.

use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use super::Ui;

impl Ui {
    /// Starts a bar. `length` is `None` where the amount of work is unknown.
    pub(super) fn show_progress(&mut self, length: Option<u64>) {
        let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
        if bar.is_hidden() || self.is_json() {
            return;
        }
        let template = if length.is_some() { "{wide_bar} {msg}, {eta} left" } else { "{spinner} {wide_msg}" };
        bar.set_style(
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
        );
        if self.stdout.is_terminal {
            self.end_line();
        }
        bar.enable_steady_tick(Duration::from_millis(200));
        self.bar = Some(bar);
    }

    /// Updates the bar. `describe` gets the seconds since the start.
    pub(super) fn update_progress(&self, position: u64, describe: impl FnOnce(f64) -> String) {
        if let Some(bar) = &self.bar {
            bar.set_position(position);
            bar.set_message(describe(bar.elapsed().as_secs_f64()));
        }
    }

    /// Shows a spinner while slots are searched for big keys, which takes seconds with millions of keys.
    pub fn show_search(&mut self) {
        self.keys_begin(None);
        self.update_progress(0, |_| "Looking for big keys".to_owned());
    }

    /// Shows a spinner with what we are waiting for, and for how long.
    pub(super) fn show_wait(&mut self, what: &str) {
        if self.bar.is_none() {
            self.show_progress(None);
            let style = ProgressStyle::with_template("{spinner} {msg} ({elapsed})");
            self.bar.iter().zip(style).for_each(|(bar, style)| bar.set_style(style));
        }
        self.update_progress(0, |_| what.to_owned());
    }

    pub fn show_measuring(&mut self, time: Duration) {
        self.show_wait(&format!("Measuring for {} s", time.as_secs_f64()));
    }

    /// Starts a bar for work that is counted in keys. `total` is `None` where it is unknown.
    pub fn keys_begin(&mut self, total: Option<u64>) {
        self.hide_progress();
        self.show_progress(total);
    }

    pub fn keys_done(&self, keys: u64) {
        self.update_progress(keys, |seconds| keys_and_rate(keys, seconds));
    }

    pub fn hide_progress(&mut self) {
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
    }

    /// Whether a bar stands in for lines that a script would get.
    pub(super) fn bar_replaces_lines(&self) -> bool {
        self.bar.is_some() && self.stdout.is_terminal && !self.verbose
    }
}

pub fn keys_and_rate(keys: u64, seconds: f64) -> String {
    format!("{} keys, {}/s", HumanCount(keys), HumanCount((keys as f64 / seconds.max(0.001)) as u64))
}
