"""What a router needs beyond lines: road classes, speeds, and crossings on two levels."""
