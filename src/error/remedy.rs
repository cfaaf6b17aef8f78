//! What to do about a failure or a finding. Commands are kept as data, so that the UI can fill in the
//! address and the connection options, in the user's spelling.

use crate::topology::Address;

/// One of our commands, with the advice that leads up to it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Suggestion {
    /// It names the step that loses nothing first.
    pub advice: String,
    pub subcommand: &'static str,
    /// The address to give, if it is not the one that this run was given.
    pub entry: Option<Address>,
    /// What follows the address.
    pub words: Vec<String>,
}

impl Suggestion {
    pub fn new(advice: impl Into<String>, subcommand: &'static str, words: &[&str]) -> Self {
        Self {
            advice: advice.into(),
            subcommand,
            entry: None,
            words: words.iter().map(|&word| word.to_owned()).collect(),
        }
    }

    pub fn at(self, entry: &Address) -> Self {
        Self { entry: Some(entry.clone()), ..self }
    }

    /// Advises a step that is not ours to take, and then `doctor`.
    pub fn look_again(step: &str) -> Self {
        Self::new(format!("{step}. Then look again"), "doctor", &[])
    }

    /// Suggests a `call` on some nodes. `nodes` are addresses, separated by commas.
    pub fn call_on(advice: impl Into<String>, nodes: &str, words: &[&str]) -> Self {
        Self::new(advice, "call", &[&["--only", nodes], words].concat())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum RemedyPart {
    Text(String),
    /// Text whose `--options` belong to the cluster command, and are shown in the user's spelling.
    Options(String),
    Run(Suggestion),
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Remedy(pub Vec<RemedyPart>);

impl Remedy {
    pub fn run(advice: impl Into<String>, subcommand: &'static str, words: &[&str]) -> Self {
        Suggestion::new(advice, subcommand, words).into()
    }

    pub fn check(advice: impl Into<String>) -> Self {
        Self::run(advice, "check", &[])
    }

    pub fn doctor(advice: impl Into<String>) -> Self {
        Self::run(advice, "doctor", &[])
    }

    pub fn fix(advice: impl Into<String>) -> Self {
        Self::run(advice, "fix", &[])
    }

    pub fn options(text: impl Into<String>) -> Self {
        Self(vec![RemedyPart::Options(text.into())])
    }

    pub fn end_script(node: &str) -> Self {
        Suggestion::call_on("Wait for its script, or end it with", node, &["script", "kill"]).into()
    }

    /// Says how to save the keys of a node that is about to lose them.
    pub fn keep_keys(node: &Address) -> Self {
        Self(Self::saving_and_loading(node).map(RemedyPart::Run).into())
    }

    /// The two commands of [`Self::keep_keys`].
    pub fn saving_and_loading(node: &Address) -> [Suggestion; 2] {
        let loading = "That may exit 1 for other masters, and still saves this one. Loading its keys also brings back \
            those that clients have deleted since. Load them later with";
        [
            Suggestion::new("To keep its keys, make a directory DIR, and save them with", "backup", &["DIR"])
                .at(node),
            Suggestion::new(loading, "restore", &["DIR", "--skip-existing", "--allow", "missing-file"]),
        ]
    }

    pub fn then(mut self, next: impl Into<Self>) -> Self {
        self.0.extend(next.into().0);
        self
    }
}

impl From<Suggestion> for Remedy {
    fn from(suggestion: Suggestion) -> Self {
        Self(vec![RemedyPart::Run(suggestion)])
    }
}

impl From<String> for Remedy {
    fn from(text: String) -> Self {
        Self(vec![RemedyPart::Text(text)])
    }
}

impl From<&str> for Remedy {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}
