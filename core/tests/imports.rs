//! Imports between the core's modules point one way: down the list of modules in `lib.rs`.

use std::fs;
use std::path::{Path, PathBuf};

/// The modules in `lib.rs`, from the top. Those with no blank line between them form one layer.
fn layers(root: &Path) -> Vec<Vec<String>> {
    let text = fs::read_to_string(root.join("lib.rs")).unwrap();
    let module = |line: &str| {
        Some(
            line.trim_start_matches("pub ")
                .strip_prefix("mod ")?
                .strip_suffix(';')?
                .to_string(),
        )
    };
    let layers = text
        .split("\n\n")
        .map(|block| block.lines().filter_map(module).collect::<Vec<_>>());
    layers.filter(|layer| !layer.is_empty()).collect()
}

fn files(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries
            .flat_map(|entry| files(entry.unwrap().path()))
            .collect(),
        Err(_) => Vec::from_iter(path.exists().then_some(path)),
    }
}

/// What follows each `crate::` in a file's code. A group in braces gives an empty name.
fn imports(file: &Path) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    let code = text
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"));
    let paths = code.flat_map(|line| line.split("crate::").skip(1));
    paths
        .map(|path| {
            path.chars()
                .take_while(|&c| c.is_alphanumeric() || c == '_')
                .collect()
        })
        .collect()
}

#[test]
fn each_module_imports_only_from_lower_layers() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (layers, mut checked) = (layers(&root), 1);
    for (depth, layer) in layers.iter().enumerate() {
        let below = layers[depth + 1..].concat();
        for module in layer {
            let own = [root.join(module), root.join(module).with_extension("rs")];
            for file in own.into_iter().flat_map(files) {
                checked += 1;
                for import in imports(&file) {
                    assert!(
                        import == *module || below.contains(&import),
                        "{} imports `crate::{import}`",
                        file.display()
                    );
                }
            }
        }
    }
    assert_eq!(checked, files(root).len(), "a file belongs to no layer");
    assert_eq!(layers.last().unwrap(), &["wire"]);
}
