// Package browsertest tests the admin handler with its real clients: headless
// Chromium, an OpenAPI validator and the Prometheus parser. It is a module of its
// own so that those stay out of users' builds.
//
// Chromium is looked for in $CHROMIUM and on the PATH. To make the picture in the
// manual, or one of every page in both themes:
//
//	go test -run TestEveryPage -picture ../../docs/dashboard.png
//	go test -run TestEveryPage -pictures DIR
package browsertest
