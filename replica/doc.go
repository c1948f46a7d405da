// Package replica keeps the copies of each key: it rotates reads over them,
// fans writes out to them, repairs them, and hints the ones that miss a write.
//
// It is the engine of package highread, which is what programs import. Its
// methods take internal types, so no other module can use them.
//
// Three rules keep copies in agreement, and every write path follows them:
//
//  1. A value is copied to a follower only by CAS, with a token that was read
//     before the value was read from the leader.
//  2. Whoever changes the leader then changes every follower before returning,
//     which spoils the tokens of anyone who is copying an older value.
//  3. A copy that cannot be changed is hinted, and the hint reaches the other
//     copies before their last change. Whoever reads a token there afterwards
//     sees the hint too, and does not copy from the wrong server.
package replica
