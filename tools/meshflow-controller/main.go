// Command meshflow-controller steers and measures a mesh, and shows it on a map.
package main

import (
	"os"

	"meshflow/controller"
)

// The Makefile sets it from git.
var version = "devel"

func main() { os.Exit(controller.Main(version)) }
