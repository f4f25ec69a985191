//! The messages of the web console.

use super::MessageId;

catalogue! {
    /// This user has signed in to the web console from this address.
    WEB_SIGNED_IN = "ARC9140I";
    /// A form did not come from the web console's own pages, so nothing was done.
    WEB_FORM_REFUSED = "ARC9141I",
        "Load the page again. If the user sent no such form, another site has tried to act in their name.";
    /// The web console could not record today's reading of the space, so its charts will lack this day.
    WEB_READING_LOST = "ARC9142I",
        "Remove the cause that the message gives. The console tries again in an hour.";
    /// A download from the web console has broken off, and the browser was told that it is incomplete.
    WEB_DOWNLOAD_BROKEN = "ARC9143I",
        "Remove the cause that the message gives, and download it again.";
}
