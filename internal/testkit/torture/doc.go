// Package torture is the fault harness. It consists of tests, which run a mix of
// workflows through the public API while processes are killed, power is cut and
// stores fail, and judge the outcome by a ledger kept outside the database.
//
//	go test -race ./internal/testkit/torture                             the short form
//	go test -timeout 2h -v ./internal/testkit/torture -long -seed 7      the long form
//
// docs/faults.md describes the method.
package torture
