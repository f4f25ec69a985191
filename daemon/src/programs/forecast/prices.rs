//! What the clouds charge for what they hold.

use crate::foundation::site::Description;

struct Price {
    per_month: f64,
    retrieved: f64,
    minimum_days: u32,
    is_replica: bool,
}

/// Those of a gigabyte in each cloud, by the cloud's number.
pub struct Prices(Vec<Price>);

#[expect(clippy::cast_precision_loss, reason = "an estimate of money")]
fn gigabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e9
}

impl Prices {
    pub fn of(description: &Description) -> Self {
        let price = |(name, cloud): (_, &crate::foundation::site::media::CloudDescription)| Price {
            per_month: cloud.price_per_gb_month.unwrap_or(0.0),
            retrieved: cloud.price_per_gb_retrieved.unwrap_or(0.0),
            minimum_days: cloud.minimum_days(),
            is_replica: description
                .replicas
                .values()
                .any(|replica| replica.cloud.as_ref() == Some(name)),
        };
        Self(description.clouds.iter().map(price).collect())
    }

    /// The bytes in all clouds, their cost for a month, and that of reading them. A replica has `all` copies.
    pub fn totals(&self, own: &[u64], all: u64) -> (u64, f64, f64) {
        self.0.iter().zip(own).fold((0, 0.0, 0.0), |(sum, month, read), (price, &own)| {
            let bytes = if price.is_replica { all } else { own };
            (
                sum + bytes,
                month + gigabytes(bytes) * price.per_month,
                read + gigabytes(bytes) * price.retrieved,
            )
        })
    }

    /// What is charged for the rest of its minimum storage time, when a copy of this age leaves its place.
    pub fn of_leaving(&self, cloud: Option<u8>, age_days: u32, bytes: u64) -> f64 {
        let charged =
            self.0.iter().enumerate().filter(|(number, price)| {
                price.is_replica || cloud.map(usize::from) == Some(*number)
            });
        charged.fold(0.0, |sum, (_, price)| {
            sum + gigabytes(bytes)
                * price.per_month
                * f64::from(price.minimum_days.saturating_sub(age_days))
                / 30.0
        })
    }
}
