//! The probe's results. `--json` prints them for scripts, so the field names must not change.

use anyhow::bail;
use serde::Serialize;

use crate::config::Name;

#[derive(Serialize)]
struct Step {
    /// `name`, `address`, `tls`, `bind`, `enquire_link`, `submit` or `receipt`.
    step: &'static str,
    ok: bool,
    saw: String,
    /// For a failure, the likely cause and the option to try. For a success, any remarks.
    advice: Option<String>,
}

#[derive(Serialize)]
pub struct Report {
    connector: Name,
    ok: bool,
    steps: Vec<Step>,
    /// The lines to add to the connector's section of server.cfg.
    pub lines: Vec<&'static str>,
    /// How many deliveries other than the probe's own receipt were answered with "try again later".
    pub turned_away: usize,
    #[serde(skip)]
    prints_text: bool,
}

impl Report {
    pub fn new(connector: Name, prints_text: bool) -> Report {
        Report {
            connector,
            ok: true,
            steps: Vec::new(),
            lines: Vec::new(),
            turned_away: 0,
            prints_text,
        }
    }

    /// Records a step. A failed step does not itself fail the probe: another address may work.
    pub fn add(&mut self, step: &'static str, ok: bool, saw: String, advice: Option<String>) {
        if self.prints_text {
            say!("{step:<13} {:<7} {saw}", if ok { "ok" } else { "FAILED" });
            advice.iter().for_each(|advice| say!("{:<21} {advice}", ""));
        }
        self.steps.push(Step { step, ok, saw, advice });
    }

    pub fn pass(&mut self, step: &'static str, saw: String) {
        self.add(step, true, saw, None);
    }

    pub fn fail(&mut self, step: &'static str, saw: String, advice: &str) {
        self.add(step, false, saw, Some(advice.into()));
        self.give_up();
    }

    pub fn give_up(&mut self) {
        self.ok = false;
    }

    pub fn finish(&self) -> anyhow::Result<()> {
        if !self.prints_text {
            crate::cli::table::print_json(self)?;
        } else {
            if self.turned_away > 0 {
                say!(
                    "\nLeft with the SMSC, as not the probe's own: {} receipts or replies.",
                    self.turned_away
                );
            }
            match &self.lines[..] {
                [] if self.ok => {
                    say!("\nEvery step has worked with CONNECTOR {} as it is.", self.connector)
                }
                [] => {}
                lines => say!(
                    "\nSet this in CONNECTOR {} of server.cfg:\n{}",
                    self.connector,
                    lines.join("\n")
                ),
            }
        }
        match self.steps.iter().rfind(|step| !step.ok).filter(|_| !self.ok) {
            Some(Step { step, .. }) => {
                bail!("the probe of {} has failed at: {step}", self.connector)
            }
            None => Ok(()),
        }
    }
}
