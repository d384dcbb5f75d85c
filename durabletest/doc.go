// Package durabletest helps to test workflows.
//
// [Engine] is a throwaway engine and [Serve] a worker, each for the length of a
// test. Both work inside [testing/synctest.Test], where a sleep of three days takes
// no time.
//
// [CrashEverywhere] shows that a workflow survives a crash at any of its
// checkpoints, or names the step that does not.
package durabletest
