//! What a provider's refusal means, and what cures it.

/// What a failed request means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trouble {
    NoBucket,
    NoObject,
    Archived,
    Expired,
    Skewed,
    WrongRegion,
    /// The provider does not know the credentials.
    Refused,
    /// It knows them, and they lack a right.
    Denied,
    NeedsChecksum,
    /// Another endpoint may do better.
    Unreachable,
}

/// Parts of the answers of S3, Azure and Google. The first that an answer has decides.
const SIGNS: [(Trouble, &[&str]); 9] = [
    (Trouble::NoBucket, &["NoSuchBucket", "ContainerNotFound"]),
    (Trouble::NoObject, &["NoSuchKey", "BlobNotFound"]),
    (Trouble::Archived, &["InvalidObjectState", "BlobArchived", "BlobBeingRehydrated"]),
    (
        Trouble::Expired,
        &["ExpiredToken", "TokenRefreshRequired", "not valid in the specified time frame"],
    ),
    (Trouble::Skewed, &["RequestTimeTooSkewed", "Request date header too old"]),
    (
        Trouble::WrongRegion,
        &["PermanentRedirect", "AuthorizationHeaderMalformed", "redirect without LOCATION"],
    ),
    (Trouble::NeedsChecksum, &["Content-MD5", "Content-Md5", "x-amz-checksum-"]),
    (Trouble::Denied, &["AccessDenied", "AllAccessDisabled", "AuthorizationPermissionMismatch"]),
    (
        Trouble::Refused,
        &["InvalidAccessKeyId", "InvalidToken", "SignatureDoesNotMatch", "AuthenticationFailed"],
    ),
];

impl Trouble {
    /// What an answer itself says. The answer to a HEAD has no body, and so says nothing.
    pub fn stated(error: &object_store::Error) -> Option<Self> {
        // The library keeps a provider's code only in its text.
        let text = error.to_string();
        let says = |signs: &[&str]| signs.iter().any(|sign| text.contains(sign));
        SIGNS.iter().find(|(_, signs)| says(signs)).map(|(trouble, _)| *trouble)
    }

    pub fn of(error: &object_store::Error) -> Self {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let has_status = |status: &&str| error.to_string().contains(status);
        Self::stated(error).unwrap_or_else(|| match error {
            NotFound { .. } => Self::NoObject,
            PermissionDenied { .. } | Unauthenticated { .. } => Self::Refused,
            // A listing gives every failure as a generic one.
            _ if ["401 Unauthorized", "403 Forbidden"].iter().any(has_status) => Self::Refused,
            _ => Self::Unreachable,
        })
    }

    /// Whether a listing may tell more than this answer, whose status has several causes.
    pub fn is_unclear(error: &object_store::Error) -> bool {
        Self::stated(error).is_none()
            && (Self::of(error) != Self::Unreachable
                || error.to_string().contains("400 Bad Request"))
    }

    pub fn text(self) -> &'static str {
        match self {
            Self::NoBucket => {
                "its bucket does not exist; create it, or correct its url in arcd.toml"
            }
            Self::NoObject => "it has no such object",
            Self::Archived => {
                "the object lies in an archive class; have the provider restore it, and try again, or name that class as the cloud's storage_class"
            }
            Self::Expired => "the session token has expired; renew it",
            Self::Skewed => "this machine's clock is too far from the provider's; set the clock",
            Self::WrongRegion => "its bucket lies in another region; correct `region` in arcd.toml",
            Self::Refused => "it refuses the credentials",
            Self::Denied => {
                "access is denied; the credentials need the rights to list, read, write and delete there"
            }
            Self::NeedsChecksum => "the bucket demands a checksum that arcd cannot give it",
            Self::Unreachable => "no endpoint takes the request",
        }
    }
}
