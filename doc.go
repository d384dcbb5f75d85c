// Package durable makes ordinary functions survive a crash.
package durable
