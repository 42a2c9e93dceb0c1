//! HyperLogLog: takes values and estimates how many are distinct. It is written out here because its hash and its
//! layout are part of the stored format.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash64;

/// 16,384 registers give a standard error of 0.8%.
const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
const RANK_BITS: u32 = u64::BITS - INDEX_BITS;
const MAX_HASHES: usize = 1024;

/// The sketch's form and content depend only on the set of values.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum HyperLogLog {
    /// The hashes themselves, sorted, which keeps small groups small and exact.
    Hashes(Vec<u64>),
    Registers(Vec<u8>),
}

impl Default for HyperLogLog {
    fn default() -> Self {
        Self::Hashes(Vec::new())
    }
}

impl HyperLogLog {
    pub(super) fn add(&mut self, value: &[u8]) {
        self.insert(XxHash64::oneshot(0, value));
    }

    pub(super) fn merge(&mut self, other: &Self) {
        match (&mut *self, other) {
            (_, Self::Hashes(hashes)) => hashes.iter().for_each(|hash| self.insert(*hash)),
            (Self::Registers(registers), Self::Registers(others)) => {
                for (register, other) in registers.iter_mut().zip(others) {
                    *register = (*register).max(*other);
                }
            }
            (Self::Hashes(_), Self::Registers(_)) => {
                let few = std::mem::replace(self, other.clone());
                self.merge(&few);
            }
        }
    }

    /// Ertl's estimator (arXiv:1702.01284), which needs no table of corrections. Its term for full registers is left
    /// out: with 64-bit hashes there are none.
    pub(super) fn estimate(&self) -> u64 {
        let registers = match self {
            Self::Hashes(hashes) => return hashes.len() as u64,
            Self::Registers(registers) => registers,
        };
        let mut with_rank = [0_u32; 256];
        registers.iter().for_each(|rank| with_rank[usize::from(*rank)] += 1);
        let all = REGISTERS as f64;
        let filled = with_rank[1..].iter().rev().fold(0.0, |sum, count| (sum + f64::from(*count)) / 2.0);
        let empty = f64::from(with_rank[0]) / all;
        let sigma = empty + (1..32).map(|k| empty.powf(2_f64.powi(k)) * 2_f64.powi(k - 1)).sum::<f64>();
        (all * all / (2.0 * std::f64::consts::LN_2) / (all * sigma + filled)).round() as u64
    }

    fn insert(&mut self, hash: u64) {
        match self {
            Self::Registers(registers) => {
                let rank = (hash << INDEX_BITS).leading_zeros().min(RANK_BITS) as u8 + 1;
                if let Some(register) = registers.get_mut((hash >> RANK_BITS) as usize) {
                    *register = rank.max(*register);
                }
            }
            Self::Hashes(hashes) => {
                if let Err(index) = hashes.binary_search(&hash) {
                    hashes.insert(index, hash);
                }
                if hashes.len() > MAX_HASHES {
                    let few = std::mem::replace(self, Self::Registers(vec![0; REGISTERS]));
                    self.merge(&few);
                }
            }
        }
    }
}
