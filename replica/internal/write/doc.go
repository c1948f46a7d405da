// Package write changes the copies of a key: Set, Delete, Touch, the conditional
// writes, repair, and the removal of what a doubted server is wrong about.
//
// Three rules keep copies in agreement, and every path follows them:
//
//  1. A value is copied to a follower only by CAS, with a token that was read
//     before the value was read from the leader. See survey, then fetch, then install.
//  2. Whoever changes the leader then changes every follower before returning,
//     which spoils the tokens of anyone who is copying an older value. See
//     confirm, removeTombstones and spread.
//  3. A copy that cannot be changed is hinted, and the hint reaches the other
//     copies before their last change. Whoever reads a token there afterwards
//     sees the hint too, and does not copy from the wrong server. See
//     hintMissedCopies, which comes before every change.
//
// Each step is one round trip to the copies that still take part. If one of them
// fails, it drops out and the step returns errDropped. The write then hints it and
// starts again, which is what rule 3 asks for.
//
// A write waits without a context, because once begun it must finish. Every wait
// is bounded by the timeout.
package write
