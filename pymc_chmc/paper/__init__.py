"""The paper's own tools: Lyapunov exponents, and Gaussians given by their precision."""
