// Package qstashtest tests the relay against the official QStash client for
// JavaScript, at the version in package-lock.json. It has only tests, which need
// Node.js and npm.
package qstashtest
