// Durable inspects and steers the runs in any durable database, serves its
// dashboard, and writes starter projects.
//
//	durable --db jobs.db runs --status failed
//	durable --db jobs.db show crawl-docs
//	durable init myjobs
//
// "durable help" lists the commands.
package main

import "github.com/durable/durable/cli"

func main() { cli.Main() }
