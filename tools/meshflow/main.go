// Command meshflow is the mesh router and its command line.
package main

import (
	"os"
	"runtime"

	"meshflow/agent"
)

// The Makefile sets it from git.
var version = "devel"

// A restart execs from the main goroutine. Only on the first thread does that
// keep the signal that the parent has asked us to get when it dies.
func init() { runtime.LockOSThread() }

func main() { os.Exit(agent.Main(version)) }
