// Command meshflow is the mesh router and its command line.
package main

import (
	"os"

	"meshflow/agent"
)

// The Makefile sets it from git.
var version = "devel"

func main() { os.Exit(agent.Main(version)) }
