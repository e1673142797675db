//! The time that a hypervisor takes from this computer's cores while they have work.

/// The ticks of work and of steal so far.
pub struct Steal([f64; 2]);

impl Steal {
    pub fn begin() -> Self {
        let text = std::fs::read_to_string("/proc/stat").unwrap();
        let ticks = Vec::from_iter(text.split_whitespace().skip(1).take(8).map(|it| it.parse::<f64>().unwrap()));
        let [user, nice, system, _idle, _waiting, hard, soft, stolen] = ticks[..] else { panic!("{text}") };
        Self([user + nice + system + hard + soft, stolen])
    }

    /// Since it began, from 0 to 1.
    pub fn share(&self) -> f64 {
        let now = Self::begin();
        let [worked, stolen] = [0, 1].map(|at| now.0[at] - self.0[at]);
        stolen / (worked + stolen).max(1.0)
    }
}
