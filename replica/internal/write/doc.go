// Package write changes the copies of a key: Set, Delete, Touch, the conditional
// writes, repair, and the removal of what a doubted server is wrong about.
//
// A key's leader is its first live copy, and every conditional write goes through it.
// Its base is the copy whose item a write builds on: the leader, or while that is
// doubted, the first copy that is not. See reserve.go.
//
// Three rules keep copies in agreement, and every path follows them:
//
//  1. A value is copied only by CAS, with a token that was read before the value
//     was read from the base. See survey, then fetch, then install.
//  2. Whoever changes the base then changes every other copy before returning,
//     which spoils the tokens of anyone who is copying an older value. See
//     confirm and spread.
//  3. A copy that cannot be changed is hinted, and the hint reaches the other
//     copies before their last change. Whoever reads a token there afterwards
//     sees the hint too, and does not copy from the wrong server. See
//     hintMissedCopies, which comes before every change.
//
// Each step is one round trip to the copies that still take part. If one of them
// fails, it drops out and the step returns errDropped. The write then hints it and
// goes on with the rest. It starts again only if it has had no effect on them: see note.go.
//
// A write waits without a context, because once begun it must finish. Every wait
// is bounded by the timeout.
package write
